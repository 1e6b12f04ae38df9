"""The sensor modes. The rig is asked once which it is, and from then on the window only asks its sources."""

from dataclasses import dataclass

from plumb_vio.calibration.rig import Rig
from plumb_vio.inertial.buffer import IncrementBuffer
from plumb_vio.smoothing.factors.constant_velocity import ConstantVelocityModel
from plumb_vio.smoothing.factors.imu import ImuModel
from plumb_vio.smoothing.factors.source import FactorSource, MotionModel
from plumb_vio.smoothing.factors.zero_velocity import ZeroVelocityUpdate


@dataclass(frozen=True)
class Sensors:
    motion: MotionModel
    others: tuple[FactorSource, ...] = ()
    scale_source: ImuModel | None = None  # the IMU, where nothing else gives the scale

    @property
    def sources(self) -> tuple[FactorSource, ...]:
        """Of all factors but the visual one, which the scene makes."""
        return self.motion, *self.others


def sensors_of(rig: Rig, increments: IncrementBuffer) -> Sensors:
    if not rig.has_imu:
        return Sensors(ConstantVelocityModel())
    imu = ImuModel(increments, rig.imu)
    if rig.mode == "mono":
        return Sensors(imu, (ZeroVelocityUpdate(),), scale_source=imu)
    return Sensors(imu)
