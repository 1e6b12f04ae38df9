"""The sensor modes. The rig is asked once which it is, and from then on the window only asks its sources."""

from dataclasses import dataclass

from plumb_vio.calibration.rig import Rig
from plumb_vio.errors import FaultLog
from plumb_vio.inertial.buffer import IncrementBuffer
from plumb_vio.settings import Settings
from plumb_vio.smoothing.factors.constant_velocity import ConstantVelocityModel
from plumb_vio.smoothing.factors.imu import ImuModel
from plumb_vio.smoothing.factors.planar import PlanarMotion
from plumb_vio.smoothing.factors.source import FactorSource, MotionModel
from plumb_vio.smoothing.factors.wheel import WheelOdometry
from plumb_vio.smoothing.factors.zero_velocity import ZeroVelocityUpdate
from plumb_vio.smoothing.jitter import StampJitter


@dataclass(frozen=True)
class Sensors:
    motion: MotionModel
    others: tuple[FactorSource, ...]
    wheels: WheelOdometry | None  # also among the others; None where lengths are only up to scale
    jitter: StampJitter | None = None  # only an IMU can tell it
    scale_source: ImuModel | None = None  # the IMU, where nothing else gives the scale

    @property
    def sources(self) -> tuple[FactorSource, ...]:
        """Of all factors but the visual one, which the scene makes."""
        return self.motion, *self.others


def sensors_of(rig: Rig, settings: Settings, increments: IncrementBuffer, faults: FaultLog) -> Sensors:
    wheels = WheelOdometry(faults) if rig.is_metric else None
    others: list[FactorSource] = [wheels] if wheels else []
    if not rig.has_imu:
        return Sensors(ConstantVelocityModel(), tuple(others), wheels)
    imu = ImuModel(increments, rig.imu, faults)
    if settings.smoother.planar != "never":
        others.append(PlanarMotion(lambda: settings.smoother.planar == "always" or bool(wheels and wheels.is_present)))
    if rig.mode == "mono":
        return Sensors(imu, (*others, ZeroVelocityUpdate()), wheels, StampJitter(), scale_source=imu)
    return Sensors(imu, tuple(others), wheels, StampJitter())
