"""Settings of the mesh and the planes."""

from typing import Literal

from pydantic import Field

from plumb_vio.settings.group import Group


class MeshSettings(Group):
    max_edge_m: float = Field(1.0, gt=0.0, le=100.0)
    """Longest edge of a triangle that lies on no plane. On a plane, edges may be four times as long."""

    max_sigma_m: float = Field(0.1, gt=0.0, le=10.0)
    """Landmarks whose depth is less certain than this are left out of the mesh and of the saved landmarks."""


class PlaneSettings(Group):
    enabled: bool = True
    """Find planes, flatten the mesh onto them, and use them in the smoother."""

    form: Literal["residual", "coplanar"] = "residual"
    """How the smoother ties a landmark to its plane: by its distance from it, or with no parameters of its own."""
