"""From what `--calibration` names (files, folders, presets) to one calibration. A file's content tells its format."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from plumb_vio.calibration.asl import SENSORS, is_asl, read_asl
from plumb_vio.calibration.formats import basalt, camera_info, kitti, okvis, orb_slam, single_lens, vins
from plumb_vio.calibration.formats.file import UNKNOWN_IMAGES, CalibrationFile, ImageFacts
from plumb_vio.calibration.kalibr import is_kalibr, read_kalibr
from plumb_vio.calibration.partial import Calibration
from plumb_vio.calibration.presets import D435I, PRESETS
from plumb_vio.errors import InputError
from plumb_vio.files import Source, child, children, os_errors_as_input_errors
from plumb_vio.own_files import is_refined_calibration

FORMATS_IN_WORDS = (
    "Kalibr, OpenVINS, ASL, Kimera, VINS, ORB-SLAM3, Basalt, OKVIS, ROS camera_info, DSO, KITTI or Open3D"
)

_NOTHING = Calibration()
_OPENVINS_LINKS = ("relative_config_imucam", "relative_config_imu")
_CANDIDATE = re.compile(r"(?!metadata|estimator_config|summary).*\.(ya?ml|json)|(.*(calib|cam|intrinsic).*|k)\.txt")
_CALIBRATION_NAME = re.compile(r"(.*(calib|camchain).*|imu)\.ya?ml")
_CALIBRATION_WORDS = re.compile(
    r"cam0|imu0|noise_density|T_BS|T_SC|T_imu_cam|projection_parameters|Camera1?\.fx|camera_matrix|intrinsic_matrix"
)


@dataclass(frozen=True)
class _Format:
    recognizes: Callable[[CalibrationFile], bool]
    read: Callable[[Sequence[CalibrationFile]], Calibration]
    has_file_a_sensor: bool = False  # so that its files describe a rig only together


def _whole(recognizes: Callable[[CalibrationFile], bool], read: Callable[[CalibrationFile], Calibration]) -> _Format:
    return _Format(recognizes, lambda files: read(files[-1]))


def _read_openvins(file: CalibrationFile) -> Calibration:
    chain, imu = (read_kalibr(file.beside(file.fields.text(key)).fields) for key in _OPENVINS_LINKS)
    return chain.over(imu)


_KALIBR = _whole(lambda file: is_kalibr(file.fields), lambda file: read_kalibr(file.fields))
_CAMERA_INFO = _Format(camera_info.is_camera_info, camera_info.read_camera_infos, has_file_a_sensor=True)
_PLAIN_TEXT_FORMATS = (
    _whole(kitti.is_kitti, kitti.read_kitti),
    _whole(single_lens.is_dso, single_lens.read_dso),
    _whole(single_lens.is_camera_matrix, single_lens.read_camera_matrix),
)
_FORMATS = (
    *_PLAIN_TEXT_FORMATS,
    _Format(lambda file: is_asl(file.fields), lambda files: read_asl([each.fields for each in files]), True),
    _whole(lambda file: all(key in file.fields for key in _OPENVINS_LINKS), _read_openvins),
    _KALIBR,
    _whole(vins.is_vins, vins.read_vins),
    _whole(orb_slam.is_orb_slam, orb_slam.read_orb_slam),
    _whole(basalt.is_basalt, basalt.read_basalt),
    _whole(okvis.is_okvis, okvis.read_okvis),
    _whole(single_lens.is_open3d, single_lens.read_open3d),
    _CAMERA_INFO,
)


@os_errors_as_input_errors()
def load_calibration(
    sources: Sequence[str | Path], carried: Calibration = _NOTHING, images: ImageFacts = UNKNOWN_IMAGES
) -> Calibration:
    """Later sources win over earlier ones, and all over what the recording or driver `carried`.

    The d435i preset is the exception: being nominal, it only fills in what nothing else gives.
    """
    calibration = carried
    named_so_far: dict[_Format, list[CalibrationFile]] = {}
    for source in sources:
        path = Path(source).expanduser()
        preset = PRESETS.get(str(source).lower())
        if preset is not None:
            calibration = calibration.over(preset) if preset is D435I else preset.over(calibration)
        elif path.is_dir():
            calibration = _read_named_folder(path, images).over(calibration)
        elif not path.exists():
            raise InputError(f"--calibration {source}: no such file, folder or preset ({', '.join(PRESETS)}).")
        else:
            file = CalibrationFile(path, images)
            kind = _format_of(file)
            if kind is None:
                state = "no calibration" if file.fields.values else "empty"
                raise InputError(f"{path} is {state}. Give a calibration file of {FORMATS_IN_WORDS}.")
            named_so_far.setdefault(kind, []).append(file)
            calibration = kind.read(named_so_far[kind]).over(calibration)
    return calibration.with_one_view()


def read_folder(
    folder: Source, images: ImageFacts = UNKNOWN_IMAGES, is_named: bool = False, only_kalibr: bool = False
) -> Calibration:
    """All that a folder says: its ASL sensor files, or where those have no camera, its other calibration files.

    The calibration that a run left there is read only if the user `is_named` the folder as a calibration.
    """
    calibration = _read_sensor_folders(folder)
    paths = [path for each in (folder, folder / "dso") for path in children(each)]  # dso is TUM-VI's
    paths = [path for path in paths if _CANDIDATE.fullmatch(path.name.lower()) and path.is_file()]
    if calibration.cameras:
        beaten = [path for path in paths if _CALIBRATION_NAME.fullmatch(path.name) and not _is_ours(path)]
        return _noting(calibration, [f"{path}, because the sensors' folders have a sensor.yaml" for path in beaten])
    found: dict[_Format, list[CalibrationFile]] = {}
    for path in paths:
        if not is_named and _is_ours(path):
            reason = f"{path}, which an earlier run wrote; give it as --calibration to use it"
            calibration = _noting(calibration, [reason])
        elif file := _if_calibration(path, images):
            kind = _format_of(file, _PLAIN_TEXT_FORMATS if path.name.lower().endswith(".txt") else _FORMATS)
            if kind is _KALIBR or (kind and not only_kalibr):
                found.setdefault(kind, []).append(file)
    return _merged(found, calibration)


def _read_sensor_folders(folder: Source) -> Calibration:
    root = child(folder, "mav0") if child(folder, "mav0").is_dir() else folder
    left, right, imu = (child(child(root, name), "sensor.yaml", "sensor.yml") for name in SENSORS)
    sensors = (left, right, imu) if left.is_file() else (imu,)  # the right camera alone would pass for the left
    return read_asl([CalibrationFile(path).fields for path in sensors if path.is_file()])


def _is_ours(path: Source) -> bool:
    return is_refined_calibration(path.parent, path.name)  # type: ignore[arg-type]


def _if_calibration(path: Source, images: ImageFacts) -> CalibrationFile | None:
    """A file that plainly is no calibration need not be sound."""
    has_telling_name = _CALIBRATION_NAME.fullmatch(path.name.lower())
    try:
        file = CalibrationFile(path, images)
    except InputError:
        if has_telling_name:
            raise
        return None
    is_plain_text = path.name.lower().endswith(".txt")
    return file if has_telling_name or is_plain_text or _CALIBRATION_WORDS.search(file.text) else None


def _format_of(file: CalibrationFile, formats: Sequence[_Format] = _FORMATS) -> _Format | None:
    return next((kind for kind in formats if kind.recognizes(file)), None)


def _merged(found: dict[_Format, list[CalibrationFile]], calibration: Calibration) -> Calibration:
    """Of two files that give the same part, Kalibr's wins, then the one that knows the IMU, then the one with a pair.

    Kalibr leaves the chain from before the IMU's calibration beside the one from after it, and VINS has a file for each
    choice of sensors.
    """
    parts: list[tuple[_Format, Calibration]] = []
    for kind, files in found.items():
        for group in [files] if kind.has_file_a_sensor else [[file] for file in files]:
            try:
                parts.append((kind, kind.read(group)))
            except InputError as error:
                if kind is _KALIBR or _KALIBR not in found:
                    raise
                calibration = _noting(calibration, [str(error).rstrip(".")])
    parts.sort(key=_rank)
    if parts and _KALIBR not in found:
        best = [entry[1] for entry in parts if _rank(entry) == _rank(parts[-1])]
        rivals = {part.cameras: part.origins["cameras"] for part in best if part.cameras}
        if len(rivals) > 1:
            raise InputError(
                f"{'; '.join(list(rivals.values())[:4])} describe different cameras. Give one as --calibration."
            )
    for _, part in parts:
        calibration = part.over(calibration)
    used = " and ".join(calibration.origins.values())
    unused = [file.path for files in found.values() for file in files if str(file.path) not in used]
    return _noting(calibration, [f"{path}, because another file there gives the same parts" for path in unused])


def _rank(entry: tuple[_Format, Calibration]) -> tuple[bool, bool, int]:
    kind, part = entry
    return kind is _KALIBR, part.body_T_left is not None, len(part.cameras or ())


def _noting(calibration: Calibration, not_used: Sequence[str]) -> Calibration:
    return replace(calibration, not_used=(*calibration.not_used, *not_used))


def _read_named_folder(folder: Path, images: ImageFacts) -> Calibration:
    calibration = read_folder(folder, images, is_named=True)
    if not calibration.origins:
        raise InputError(f"{folder} holds no calibration. It needs a file of {FORMATS_IN_WORDS}.")
    return calibration
