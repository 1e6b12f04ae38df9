"""Settings of the dense map."""

from pydantic import Field, ValidationInfo, field_validator

from plumb_vio.settings.group import Group


class DenseSettings(Group):
    enabled: bool = True
    """Build surfels and occupancy, where there is depth."""

    max_depth_m: float = Field(4.0, ge=0.5, le=10.0)
    """Surfaces further away are too noisy to map. The space before them is still free up to this depth."""

    voxel_m: float = Field(0.05, ge=0.02, le=1.0)
    """Size of the OctoMap's voxels and of the grid's cells. Halving it makes occupancy eight times as costly."""

    min_height_m: float = Field(0.1, gt=0.0, le=10.0)
    """What is closer to the floor than this is no obstacle in the grid."""

    max_height_m: float = Field(1.5, le=100.0, validate_default=True)
    """What is higher above the floor than this is no obstacle in the grid: the robot's height, and a margin."""

    @field_validator("max_height_m")
    @classmethod
    def _is_above_the_least(cls, height_m: float, info: ValidationInfo) -> float:
        if height_m <= info.data.get("min_height_m", 0.0):
            raise ValueError("it must be above dense.min_height_m")
        return height_m
