"""Plumb VIO: visual-inertial odometry and a mesh of the room.

The public interface is the ``plumb-vio`` command, its files, the settings, the launch files and the
documented topics. Every Python module is private and may change. To read the method, start at ``pipeline.py``.
"""

__version__ = "0.1.0"
__all__ = ["__version__"]
