# What d435i.launch.py gives the RealSense driver, for those who start the driver themselves:
#
#   ros2 launch realsense2_camera rs_launch.py config_file:=/path/to/d435i_driver.yaml
#
# rs_launch.py wants the file flat, without ros__parameters. It has no argument for the projector, and ignores
# depth_module.emitter_enabled on its command line.

enable_color: false
enable_depth: false  # true for a dense map
align_depth.enable: false
enable_infra: false
enable_infra1: true
enable_infra2: true
enable_gyro: true
enable_accel: true
enable_sync: true
gyro_fps: 200
accel_fps: 250  # 200 if the driver calls that invalid: the camera then has the newer IMU
unite_imu_method: 2
depth_module.infra_profile: 848x480x30
depth_module.depth_profile: 848x480x30
rgb_camera.color_profile: 848x480x30
depth_module.emitter_enabled: 0
