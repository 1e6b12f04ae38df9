# A second overlay, for a robot with no /scan: `nav2.launch.py lidar:=false`. It has not been run with Nav2.
#
# Both costmaps then know only Plumb VIO's grid. That is renewed about once a second, and only where the camera looks,
# so it does not protect people or pets. Drive slowly, and give the robot a bumper.

global_costmap:
  global_costmap:
    ros__parameters:
      plugins: [static_layer, inflation_layer]

local_costmap:
  local_costmap:
    ros__parameters:
      plugins: [static_layer, inflation_layer]
      static_layer:
        plugin: nav2_costmap_2d::StaticLayer

# It stops the robot for as long as an enabled source is silent.
collision_monitor:
  ros__parameters:
    scan:
      enabled: false
