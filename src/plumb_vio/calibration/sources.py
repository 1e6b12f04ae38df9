"""From what `--calibration` names (files, folders, presets) to one calibration."""

from collections.abc import Sequence
from pathlib import Path

from plumb_vio.calibration.asl import SENSORS, is_asl, read_asl
from plumb_vio.calibration.fields import Fields
from plumb_vio.calibration.kalibr import is_kalibr, read_kalibr
from plumb_vio.calibration.partial import Calibration
from plumb_vio.calibration.presets import D435I, PRESETS
from plumb_vio.errors import InputError
from plumb_vio.files import Source, load_yaml
from plumb_vio.own_files import is_refined_calibration

_NOTHING = Calibration()
_OPENVINS_LINKS = ("relative_config_imucam", "relative_config_imu")


def load_calibration(sources: Sequence[str | Path], carried: Calibration = _NOTHING) -> Calibration:
    """Later sources win over earlier ones, and all over what the recording or driver `carried`.

    The d435i preset is the exception: being nominal, it only fills in what nothing else gives.
    """
    calibration = carried
    sensors: list[Fields] = []  # ASL files named one by one describe a rig only together
    for source in sources:
        path, preset = Path(source).expanduser(), PRESETS.get(str(source).lower())
        if preset is not None:
            calibration = calibration.over(preset) if preset is D435I else preset.over(calibration)
        elif path.is_dir():
            calibration = _read_named_folder(path).over(calibration)
        elif not path.exists():
            raise InputError(f"--calibration {source}: no such file, folder or preset ({', '.join(PRESETS)}).")
        elif is_asl(file := _load(path)):
            sensors.insert(0 if path.parent.name == "cam0" else len(sensors), file)
            calibration = read_asl(sensors).over(calibration)
        else:
            calibration = _read_file(file, path.parent).over(calibration)
    return calibration


def read_folder(folder: Source, is_named: bool = False) -> Calibration:
    """All that a folder says: its ASL sensor files, or where it has none, its Kalibr and OpenVINS files.

    The calibration that a run left there is read only if the user `is_named` the folder as a calibration.
    """
    root = folder / "mav0" if (folder / "mav0").is_dir() else folder
    left, right, imu = (root / name / "sensor.yaml" for name in SENSORS)
    sensors = (left, right, imu) if left.is_file() else (imu,)  # the right camera alone would pass for the left
    calibration = read_asl([_load(path) for path in sensors if path.is_file()])
    if calibration.cameras:
        return calibration
    files = []
    for each in (folder, folder / "dso"):  # dso is TUM-VI's
        names = sorted(path.name for path in each.iterdir()) if each.is_dir() else []
        for name in filter(_may_be_calibration, names):
            if is_named or not is_refined_calibration(each, name):
                files.append(_load(each / name))
            else:
                reason = f"{each / name}, which an earlier run wrote; give it as --calibration to use it"
                calibration = Calibration(not_used=(reason,)).over(calibration)
    parts = [read_kalibr(file) for file in files if is_kalibr(file)]
    # Kalibr leaves the chain from before the IMU's calibration beside the one from after it.
    for part in sorted(parts, key=lambda part: part.body_T_left is not None):
        calibration = part.over(calibration)
    return calibration


def _may_be_calibration(name: str) -> bool:
    return name.lower().endswith((".yaml", ".yml")) and not name.startswith((".", "metadata", "estimator_config"))


def _load(path: Source) -> Fields:
    return Fields(load_yaml(path), str(path))


def _read_named_folder(folder: Path) -> Calibration:
    calibration = read_folder(folder, is_named=True)
    if calibration.cameras is None and calibration.imu is None:
        raise InputError(f"{folder} holds no calibration. It needs Kalibr's camchain-imucam.yaml or cam0/sensor.yaml.")
    return calibration


def _read_file(file: Fields, folder: Path) -> Calibration:
    if all(key in file for key in _OPENVINS_LINKS):
        chain, imu = (read_kalibr(_load(folder / file.text(key))) for key in _OPENVINS_LINKS)
        return chain.over(imu)
    if not is_kalibr(file):
        raise InputError(
            f"{file.origin} is {'no calibration' if file.values else 'empty'}. "
            "Give a Kalibr or OpenVINS file (with cam0 or imu0) or an ASL sensor.yaml (with T_BS)."
        )
    return read_kalibr(file)
