"""The dense map as messages for RViz, Nav2 and OctoMap's users."""

import math
import time
from array import array
from functools import partial

import numpy as np
from nav_msgs.msg import OccupancyGrid
from rclpy.node import Node
from sensor_msgs.msg import PointCloud2
from std_msgs.msg import Header

from plumb_vio.mapping.dense.mapper import DenseMapper
from plumb_vio.mapping.dense.occupancy import Grid
from plumb_vio.mapping.dense.surfels import Surfels
from plumb_vio.nodes.displays import markers
from plumb_vio.nodes.displays.markers import float_cloud
from plumb_vio.nodes.displays.scene import Display, TileDisplay
from plumb_vio.nodes.transport.runtime import ros_time

try:
    from octomap_msgs.msg import Octomap
except ImportError:  # the ROS 2 wheels lack it
    Octomap = None

MOST_SURFELS = 300_000
CLOUD_REPEAT_S = 10.0
REST = 4.0  # times as long as the messages took to make, before the next


class DenseDisplay:
    def __init__(self, node: Node, frame: str) -> None:
        self._frame = frame
        self._rested_s = 0.0
        self._cloud = Display(node, PointCloud2, "dense_map", repeat_s=CLOUD_REPEAT_S)
        self._grid = Display(node, OccupancyGrid, "occupancy", repeat_s=math.inf)
        self._octomap = Octomap and Display(node, Octomap, "octomap", repeat_s=math.inf)
        self._surface = TileDisplay(node, "surface", partial(markers.surface, frame), lambda t: t.triangles.size * 24)

    def clear(self) -> None:
        self._surface.clear()
        self._rested_s = 0.0
        self.outdate()

    def outdate(self) -> None:
        for display in filter(None, (self._cloud, self._grid, self._octomap, self._surface)):
            display.is_outdated = True

    def publish(self, mapper: DenseMapper, stamp_ns: int) -> None:
        if time.monotonic() < self._rested_s:
            return
        began_s = time.thread_time()
        header = Header(stamp=ros_time(stamp_ns), frame_id=self._frame)
        if self._cloud.is_wanted():
            self._cloud.publish(surfel_cloud(header, mapper.surfels(MOST_SURFELS)))
        wants_grid = self._grid.is_wanted()
        wants_octomap = self._octomap and self._octomap.is_wanted()
        if wants_grid or wants_octomap:
            occupancy = mapper.occupancy()
            if wants_grid:
                self._grid.publish(occupancy_grid(header, occupancy.grid()))
            if wants_octomap:
                tree = {"id": "OcTree", "resolution": occupancy.voxel_m, "data": array("b", occupancy.octomap_data())}
                self._octomap.publish(Octomap(header=header, binary=True, **tree))
        self._surface.show(mapper.surface_changes, mapper.surface_tiles)
        self._rested_s = time.monotonic() + REST * (time.thread_time() - began_s)


def surfel_cloud(header: Header, surfels: Surfels) -> PointCloud2:
    """`rgb` is PCL's: the bytes of 0x00RRGGBB, declared as a float."""
    bgr0 = np.zeros((len(surfels.colours), 4), np.uint8)
    bgr0[:, :3] = surfels.colours[:, ::-1]
    return float_cloud(header, ("x", "y", "z", "rgb"), np.hstack((surfels.positions, bgr0.view("<f4"))))


def occupancy_grid(header: Header, grid: Grid) -> OccupancyGrid:
    """Its axes are the frame's, since Nav2's static layer takes no notice of the origin's orientation."""
    message = OccupancyGrid(header=header, data=array("b", grid.cells.tobytes()))
    info = message.info
    info.map_load_time = header.stamp
    info.resolution = float(grid.cell_m)
    info.height, info.width = grid.cells.shape
    corner = info.origin.position
    corner.x, corner.y, corner.z = grid.origin.tolist()
    return message
