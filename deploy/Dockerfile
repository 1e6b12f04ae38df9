# Plumb VIO with the RealSense driver. This image has not been built or run: its steps are those of docs/robot.md.
#
#   docker build -f deploy/Dockerfile -t plumb-vio .
#   docker run --rm -it --stop-timeout 480 --network host --ipc host --privileged -v /dev:/dev -v ~/maps:/maps \
#       plumb-vio ros2 launch plumb_vio d435i.launch.py dense:=true save_map:=/maps/home.plumb
#
# The driver needs --privileged, since it switches the IMU on by writing to /sys. Fast DDS needs --ipc host to reach
# nodes outside the container, and those must then run as the same user. The kernels are compiled for the processor
# that builds the image, so build it on the robot.

ARG DISTRO=jazzy
FROM ros:${DISTRO}-ros-base

SHELL ["/bin/bash", "-c"]
WORKDIR /plumb_ws

COPY package.xml src/plumb_vio/
RUN apt-get update \
    && apt-get install --yes --no-install-recommends make ros-${ROS_DISTRO}-realsense2-camera \
    && rosdep install --from-paths src --ignore-src -y \
    && rm -rf /var/lib/apt/lists/*

COPY . src/plumb_vio
RUN source /opt/ros/${ROS_DISTRO}/setup.bash \
    && make -C src/plumb_vio install \
    && colcon build

# ros2 launch ends its nodes in order, with the map saved, only on SIGINT.
STOPSIGNAL SIGINT
ENTRYPOINT ["/bin/bash", "-c", "source /plumb_ws/install/setup.bash && exec \"$@\"", "--"]
CMD ["ros2", "launch", "plumb_vio", "d435i.launch.py"]
