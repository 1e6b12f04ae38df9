"""What a run comes to: the Python interface's `Result`, which also makes the run's files."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

from plumb_vio.calibration.kalibr import kalibr_text
from plumb_vio.calibration.rig import Rig
from plumb_vio.evaluation.accuracy import Accuracy
from plumb_vio.mapping.dense.surfels import Surfels, dense_ply
from plumb_vio.outputs.folder import OutputFolder
from plumb_vio.outputs.report import report_page, scene_arrays
from plumb_vio.outputs.shapes import landmarks_ply, mesh_ply
from plumb_vio.outputs.states import states_csv
from plumb_vio.own_files import CALIBRATION, CALIBRATION_HEADER, REPORT
from plumb_vio.recordings.trajectory import Trajectory, tum_text
from plumb_vio.records import Array
from plumb_vio.settings import Settings
from plumb_vio.structure.shapes import Landmarks, Mesh


@dataclass(frozen=True)
class Details:
    """What only the files and the report need."""

    scores: Mapping[str, Accuracy]
    loop_rows: list[int]  # for each loop, the pose at which it was closed
    picture: Array | None
    encoded_files: Mapping[str, bytes]  # those that a stage encodes itself, such as the saved map
    calibrations: tuple[str, ...]  # the sources that the user named
    map_pictures: Mapping[str, Array]  # BGR, by title


@dataclass(frozen=True, repr=False, eq=False)
class Result:
    """Everything that a run estimated. All of it but `odometry` and `states` is in the world of `trajectory`."""

    odometry: Trajectory
    """One pose an image, as it was known then."""
    trajectory: Trajectory
    """The same images, as finally estimated, with loops closed."""
    states: Array
    """A NumPy structured array with the rows and columns of `states.csv`."""
    mesh: Mesh
    landmarks: Landmarks
    planes: list[dict[str, Any]]
    """The entries of `planes.json`."""
    surfels: Surfels | None
    """The dense map, where there was depth."""
    rig: Rig
    """The calibration as refined."""
    settings: Settings
    summary: dict[str, Any]
    """The entries of `summary.json`."""
    _details: Details = field(repr=False)

    def __repr__(self) -> str:
        counts = ", ".join(f"{self.summary[key]} {key}" for key in ("poses", "triangles", "planes", "loops"))
        return f"<Result of {self.summary['recording']}: {counts}>"

    def save(self, folder: str | PathLike[str]) -> None:
        """Writes the files of `plumb-vio run --out folder`, by the same rules."""
        output = OutputFolder(Path(folder).expanduser(), self.settings, self._details.calibrations)
        files = result_files(self)
        output.check(files.keys())
        output.write(files, self.summary)


def result_files(result: Result) -> dict[str, bytes]:
    """The content of each file but the summary, the poses first."""
    files = {
        "odometry.tum": tum_text(result.odometry).encode(),
        "trajectory.tum": tum_text(result.trajectory).encode(),
        "states.csv": states_csv(result.states).encode(),
        "mesh.ply": mesh_ply(result.mesh),
        "landmarks.ply": landmarks_ply(result.landmarks),
        "planes.json": (json.dumps(result.planes, indent=1) + "\n").encode(),
        CALIBRATION: (CALIBRATION_HEADER + kalibr_text(result.rig)).encode(),
        REPORT: result_report(result),
    }
    if result.surfels is not None:
        files["dense.ply"] = dense_ply(result.surfels)
    return files | dict(result._details.encoded_files)


def result_report(result: Result) -> bytes:
    details = result._details
    poses = {"odometry": result.odometry, "trajectory": result.trajectory}
    scene = scene_arrays(result.mesh, result.landmarks, result.surfels, result.trajectory, details.loop_rows)
    return report_page(result.summary, poses, details.scores, scene, details.picture, details.map_pictures).encode(
        errors="replace"
    )
