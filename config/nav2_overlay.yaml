# What Nav2 must be told to use Plumb VIO. nav2.launch.py lays this over your own parameters, or over nav2_bringup's.
# The names were checked against the source of Nav2 for Jazzy and Humble. It has not been run with Nav2.

bt_navigator:
  ros__parameters:
    odom_topic: /plumb/odometry

controller_server:
  ros__parameters:
    odom_topic: /plumb/odometry

velocity_smoother:
  ros__parameters:
    odom_topic: /plumb/odometry

global_costmap:
  global_costmap:
    ros__parameters:
      static_layer:
        map_topic: /plumb/occupancy
        map_subscribe_transient_local: true

local_costmap:
  local_costmap:
    ros__parameters:
      static_layer:
        map_topic: /plumb/occupancy
        map_subscribe_transient_local: true
