# robot_localization fuses the wheels with Plumb VIO's velocity, and sends odom -> base_link. Plumb VIO then sends only
# map -> odom:
#
#   ros2 launch plumb_vio d435i.launch.py publish_odom_tf:=false
#   ros2 run robot_localization ekf_node --ros-args --params-file robot_localization.yaml
#
# Leave topics.wheel empty, or the wheels count twice. The names were checked against robot_localization's source. It
# has not been run with robot_localization.

ekf_filter_node:
  ros__parameters:
    frequency: 50.0
    two_d_mode: true
    publish_tf: true
    map_frame: map
    odom_frame: odom
    base_link_frame: base_link
    world_frame: odom

    # Each list is x y z, roll pitch yaw, their six rates, and three accelerations. Only rates are fused, since the
    # filter's odom is not the frame of either source.
    odom0: /plumb/odometry
    odom0_config: [false, false, false, false, false, false, true, true, false, false, false, true, false, false, false]
    odom0_queue_size: 20

    odom1: /wheel/odometry
    odom1_config: [false, false, false, false, false, false, true, true, false, false, false, true, false, false, false]
    odom1_queue_size: 10
