"""Settings of the dense map."""

from typing import Protocol

from pydantic import Field, ValidationInfo, field_validator

from plumb_vio.settings.group import Group


class _Rig(Protocol):
    @property
    def has_depth(self) -> bool: ...


class DenseSettings(Group):
    enabled: bool = True
    """Build surfels and occupancy, where there is depth."""

    stereo: bool = False
    """Take the depth from the stereo pair, at keyframes. A rig without a depth camera then has a dense map too."""

    depth_noise: float = Field(0.004, gt=0.0, le=0.1)
    """Standard deviation of a depth camera's depth at 1 m, in metres. It grows with the square of the depth."""

    max_depth_m: float = Field(4.0, ge=0.5, le=10.0)
    """Surfaces further away are too noisy to map. The space before them is still free up to this depth.
    With `dense.stereo` a wide pair maps further: up to 8 m, as far as it has 6 pixels of disparity."""

    voxel_m: float = Field(0.05, ge=0.02, le=1.0)
    """Size of the OctoMap's voxels and of the grid's cells. Halving it makes occupancy eight times as costly."""

    surface_m: float = Field(0.01, ge=0.005, le=0.5)
    """The finest spacing of the fused surface's vertices. A large or distant scene gets a wider one."""

    min_height_m: float = Field(0.1, gt=0.0, le=10.0)
    """What is closer to the floor than this is no obstacle in the grid."""

    max_height_m: float = Field(1.5, le=100.0, validate_default=True)
    """What is higher above the floor than this is no obstacle in the grid: the robot's height, and a margin."""

    def runs_on(self, rig: _Rig) -> bool:
        return self.enabled and (rig.has_depth or self.stereo)

    @field_validator("max_height_m")
    @classmethod
    def _is_above_the_least(cls, height_m: float, info: ValidationInfo) -> float:
        if height_m <= info.data.get("min_height_m", 0.0):
            raise ValueError("it must be above dense.min_height_m")
        return height_m
