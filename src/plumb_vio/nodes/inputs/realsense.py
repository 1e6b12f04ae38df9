"""What Linux knows of a RealSense that is plugged in, by which a silent one gets the right advice."""

import os
from contextlib import suppress
from pathlib import Path

INTEL = "8086"
USB_3_MBIT_S = 5000.0
NEEDS = (
    "A RealSense needs udev rules, a USB 3 port, and the driver options enable_infra1, enable_infra2, enable_gyro, "
    "enable_accel and unite_imu_method:=2."
)
SILENT_IMU = "If the driver's log says 'Permission denied', install the udev rules as docs/robot.md shows."
NO_RULES = (
    "This user may not open the RealSense's IMU ({path}), since the driver's apt package installs no udev rules. Copy "
    "librealsense's config/99-realsense-libusb.rules to /etc/udev/rules.d as docs/robot.md shows, and plug the camera "
    "in again."
)
SLOW_PORT = "The RealSense is connected at {speed:g} Mbit/s. It needs a USB 3 port and cable."


def connection_fault(root: Path = Path("/")) -> str:
    """What is wrong with a RealSense on this computer, with the fix. Empty if nothing is, or if there is none."""
    for camera in _cameras(root):
        if (path := _closed_imu_file(camera, root)) is not None:
            return NO_RULES.format(path=path)
        with suppress(ValueError):
            if (speed := float(_attribute(camera, "speed"))) < USB_3_MBIT_S:
                return SLOW_PORT.format(speed=speed)
    return ""


def advice(topic: str = "") -> str:
    """For a topic that is silent or, without one, for a sensor that is missing."""
    if fault := connection_fault():
        return fault
    if topic.endswith("/camera/imu"):
        return SILENT_IMU
    return NEEDS if not topic or "/infra" in topic or "/aligned_depth_to_" in topic else ""


def _cameras(root: Path) -> list[Path]:
    devices = sorted((root / "sys/bus/usb/devices").glob("*"))
    return [
        each for each in devices if _attribute(each, "idVendor") == INTEL and "RealSense" in _attribute(each, "product")
    ]


def _closed_imu_file(camera: Path, root: Path) -> Path | None:
    """librealsense switches the IMU's channels on by writing to sysfs, and then reads its device file."""
    for sensor in sorted(camera.glob("*/*/HID-SENSOR-*/iio:device*")):
        for path in *sorted(sensor.glob("scan_elements/*_en")), root / "dev" / sensor.name:
            if path.exists() and not _may_write(path):
                return path
    return None


def _may_write(path: Path) -> bool:
    return os.access(path, os.R_OK | os.W_OK, effective_ids=True)


def _attribute(device: Path, name: str) -> str:
    try:
        return (device / name).read_text(errors="replace").strip()
    except OSError:
        return ""
