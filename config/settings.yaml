# The settings that most often need changing, at their defaults. docs/settings.md lists all of them. Copy this file,
# keep the lines that you change, and give it as `--config FILE` or `config:=FILE`. An unknown key is an error.

topics:
  # An empty name means that the topic is found. Name one where there are several cameras or IMUs.
  left: ""
  right: ""
  depth: ""
  imu: ""
  wheel: ""  # never found by itself: a nav_msgs/Odometry topic of the wheels

frames:
  base: base_link  # /tf_static must link it to the camera
  publish_odom_tf: true  # false if robot_localization or the wheels' driver sends odom -> base_link
  planar: false  # true keeps the base at z = 0 on /tf, with no roll or pitch

imu:
  noise_scale: 1.0  # raise it if motors shake the IMU more than its calibration allows for

tracker:
  max_points: 160  # lower it on a slow computer
  pixel_sigma_px: 0.2  # raise it for soft or heavily compressed images
  depth_sigma_m: 0.006  # a depth camera's noise at 1 m
  mask: ""  # an image that is black where the camera sees the robot itself

lines:
  enabled: true  # lines help in bare rooms, and cost CPU

smoother:
  calibrate: true  # refine the camera-IMU transform and the time offset
  lost_after_s: 1.7  # how long the IMU alone may bridge a gap in vision

dense:
  max_depth_m: 4.0  # depth beyond this is too noisy to map
  voxel_m: 0.05  # also the size of the occupancy grid's cells
  min_height_m: 0.1  # what is lower above the floor is no obstacle
  max_height_m: 1.5  # the robot's height, and a margin

map:
  load: ""  # a map.plumb to localize in
  extend: true  # false only localizes
  save: ""  # the nodes' default is ~/.ros/plumb_vio/plumb/map.plumb
  save_every_s: 30.0
