"""Smooth, seeded paths above a floor at z = 0. All are periodic, so that any of them can be run in laps.

A path gives the position, yaw, pitch and roll of a carrier whose x is the way the camera looks and whose z is up.
"""

from collections.abc import Callable

import numpy as np
from scipy.interpolate import BSpline, make_interp_spline
from scipy.spatial.transform import Rotation

from plumb_vio.calibration.rig import GRAVITY
from plumb_vio.records import Array
from plumb_vio.simulation import flat
from plumb_vio.simulation.scenario import Scenario, Seed

CarrierPath = Callable[[Array], tuple[Array, Array]]

TWIN_SPACING_M = 7.0  # the first of the twin rooms is centred on the origin, and the second this far along x
RAMP_HALF_LENGTH_M = 1.0  # the ramp is centred on the origin, and rises along x
RAMP_RISE_M = 0.17
_RAMP_ROUNDING_M = 0.05  # wheels take a kink in the floor one axle at a time
_FLAT_LAP_S = 200.0
_VIBRATION_HZ = (11.0, 19.0, 29.0, 41.0)

# Where the carrier is on the robot's base, whose origin is on the floor between the wheels.
MOUNTS_M = {
    "drive": np.array([0.0, 0.0, 0.35]),
    "creep": np.array([0.0, 0.0, 1.0]),
    "ramp": np.array([0.12, 0.02, 0.35]),
    "flat": np.array([0.12, 0.02, 0.35]),
}
PITCHES = {"creep": 0.2}  # of the carrier on the base, where it is not level


class _Waves:
    """Sums of sines with seeded phases, each of which fits a whole number of times into the period."""

    def __init__(self, generator: np.random.Generator, period_s: float) -> None:
        self._generator = generator
        self._period_s = period_s

    def rate(self, frequency_hz: float) -> float:
        """The nearest angular frequency that fits."""
        return 2.0 * np.pi * max(round(frequency_hz * self._period_s), 1) / self._period_s

    def sway(self, *terms: tuple[float, list[float]]) -> Callable[..., Array]:
        """Terms are a frequency in hertz and an amplitude for each axis. The result takes times and a derivative."""
        amplitudes = np.array([amplitude for _, amplitude in terms])
        wanted_hz = np.array([[hz] for hz, _ in terms]) * self._generator.uniform(0.8, 1.25, amplitudes.shape)
        rates = np.vectorize(self.rate)(wanted_hz)
        amplitudes = amplitudes * np.minimum(2.0 * np.pi * wanted_hz / rates, 1.0)  # a short lap is small, not violent
        phases = self._generator.uniform(0.0, 2.0 * np.pi, amplitudes.shape)

        def value(times_s: Array, derivative: int = 0) -> Array:
            angles = times_s[:, None, None] * rates + phases + derivative * np.pi / 2
            return np.sum(amplitudes * rates**derivative * np.sin(angles), axis=1)

        return value


def make_path(scenario: Scenario, period_s: float) -> CarrierPath:
    name = scenario.motion
    generator = scenario.daily_generator(Seed.PATH)
    waves = _Waves(generator, period_s)
    if name == "flat":
        return _flat_tour(waves, flat.route(generator, is_reversed=scenario.day % 2 == 1))
    if name == "flight":
        return _flight(waves)
    if name == "twins":
        return _twin_tour(waves)
    if name == "rest":
        shake = waves.sway((23.0, [1e-5] * 3))
        rattle = waves.sway((17.0, [5e-5] * 3))
        return lambda times_s: (shake(times_s) + np.array([0.0, 0.0, 1.0]), rattle(times_s) + np.array([0.0, 0.2, 0.0]))
    if name == "walk":
        bob = waves.sway((0.15, [0.1, 0.1, 0.08]), (0.9, [0.02, 0.02, 0.0]), (1.8, [0.003, 0.003, 0.018]))
        look = waves.sway((0.13, [0.5, 0.15, 0.05]), (0.5, [0.08, 0.04, 0.03]), (1.8, [0.008] * 3), (6.0, [0.0007] * 3))
        return _circuit(waves, 0.8, 2.4, 1.4, 0.15, bob, look)
    if name == "loop":
        drift = waves.sway((0.15, [0.25, 0.25, 0.3]), (0.5, [0.04] * 3))
        return _circuit(waves, 0.7, 2.0, 1.4, 0.2, drift, waves.sway((0.15, [0.4, 0.1, 0.1]), (0.6, [0.04] * 3)))
    still = waves.sway((1.0, [0.0] * 3))
    if name == "creep":
        return _circuit(waves, 0.01, 1.0, MOUNTS_M[name][2], PITCHES[name], still, still)
    if name == "ramp":
        return _over_ramp(_circuit(waves, 0.5, 2.4, 0.0, 0.0, still, still))
    rocking = waves.sway((2.5, [0.0, 0.001, 0.001]), (9.0, [0.0, 3e-4, 3e-4]))
    return _circuit(waves, 0.5, 2.4, MOUNTS_M[name][2], 0.0, still, rocking)


def make_vibration(scenario: Scenario, period_s: float) -> CarrierPath:
    """What a rough floor adds to a path: about 0.5 m/s^2 up and down, and 0.03 rad/s in pitch and roll (RMS)."""
    waves = _Waves(scenario.daily_generator(Seed.VIBRATION), period_s)
    accelerations = scenario.vibration * np.array([0.12, 0.12, 0.35])
    angular_rates = scenario.vibration * np.array([0.005, 0.02, 0.02])
    shake = waves.sway(*((hz, list(accelerations / (2.0 * np.pi * hz) ** 2)) for hz in _VIBRATION_HZ))
    rattle = waves.sway(*((hz, list(angular_rates / (2.0 * np.pi * hz))) for hz in _VIBRATION_HZ))
    return lambda times_s: (shake(times_s), rattle(times_s))


def _flat_tour(waves: _Waves, route: BSpline) -> CarrierPath:
    """A robot that follows the route at a changing pace."""
    rate = waves.rate(1.0 / _FLAT_LAP_S)
    pace = waves.sway((0.09, [0.4]), (0.25, [0.05]))

    def path(times_s: Array) -> tuple[Array, Array]:
        phases = rate * (times_s + pace(times_s)[:, 0])
        dx, dy = route(phases, 1).T
        zeros = np.zeros(len(times_s))
        angles = np.column_stack([np.arctan2(dy, dx), zeros, zeros])
        return _mounted(np.column_stack([route(phases), zeros]), angles, MOUNTS_M["flat"])

    return path


def _over_ramp(level: CarrierPath) -> CarrierPath:
    """A robot that follows a path on the level floor, but up the ramp and down again where it crosses it."""
    gradient = RAMP_RISE_M / (2.0 * RAMP_HALF_LENGTH_M)

    def path(times_s: Array) -> tuple[Array, Array]:
        positions, angles = level(times_s)
        past_foot = (positions[:, 0] + RAMP_HALF_LENGTH_M) / _RAMP_ROUNDING_M
        past_top = (positions[:, 0] - RAMP_HALF_LENGTH_M) / _RAMP_ROUNDING_M
        positions[:, 2] = gradient * _RAMP_ROUNDING_M * (np.logaddexp(0.0, past_foot) - np.logaddexp(0.0, past_top))
        slopes = gradient * (np.tanh(past_foot / 2.0) - np.tanh(past_top / 2.0)) / 2.0
        yaw = angles[:, 0]
        pitch = -np.arctan(slopes * np.cos(yaw))
        roll = -np.arcsin(slopes * np.sin(yaw) / np.hypot(1.0, slopes))
        return _mounted(positions, np.column_stack([yaw, pitch, roll]), MOUNTS_M["ramp"])

    return path


def _mounted(positions: Array, angles: Array, mount_m: Array) -> tuple[Array, Array]:
    """The carrier's place, from the base's."""
    return positions + Rotation.from_euler("ZYX", angles).apply(mount_m), angles


def _flight(waves: _Waves) -> CarrierPath:
    """A multirotor, which leans into its acceleration."""
    position = waves.sway((0.06, [1.4, 1.4, 0.3]), (0.16, [0.6, 0.6, 0.2]), (0.42, [0.1, 0.1, 0.05]))
    attitude = waves.sway((0.03, [2.0, 0.0, 0.0]), (0.14, [0.45, 0.05, 0.03]), (0.7, [0.04, 0.015, 0.015]))

    def path(times_s: Array) -> tuple[Array, Array]:
        yaw, pitch, roll = attitude(times_s).T
        x, y, _ = position(times_s, 2).T / GRAVITY
        ahead = np.cos(yaw) * x + np.sin(yaw) * y
        left = np.cos(yaw) * y - np.sin(yaw) * x
        return position(times_s) + np.array([0.0, 0.0, 1.5]), np.column_stack([yaw, pitch + ahead + 0.2, roll - left])

    return path


def _twin_tour(waves: _Waves) -> CarrierPath:
    """One and a half times round the first room, through the door, the same round the second, and back: 33 s."""
    circle = 1j * np.exp(1j * np.pi * np.arange(10) / 3.0)
    passage = np.array([1.1 - 0.8j, 2.3 - 0.3j, 3.5 - 0.1j, 4.7 - 0.3j, 5.9 - 0.8j])
    half = np.concatenate([circle, passage])
    stops = np.concatenate([half, TWIN_SPACING_M - half, half[:1]])
    route = make_interp_spline(
        np.linspace(0.0, 2.0 * np.pi, len(stops)), np.column_stack([stops.real, stops.imag]), k=5, bc_type="periodic"
    )
    rate = waves.rate(0.03)
    drift = waves.sway((0.15, [0.08, 0.08, 0.15]), (0.5, [0.03] * 3))
    look = waves.sway((0.15, [0.15, 0.1, 0.06]), (0.6, [0.03] * 3))

    def path(times_s: Array) -> tuple[Array, Array]:
        places = route(rate * times_s)
        ahead = route(rate * times_s, 1)
        ones = np.ones(len(times_s))
        return (
            np.column_stack([places, 1.3 * ones]) + drift(times_s),
            np.column_stack([np.arctan2(ahead[:, 1], ahead[:, 0]), 0.15 * ones, 0.0 * ones]) + look(times_s),
        )

    return path


def _circuit(
    waves: _Waves,
    speed_m_s: float,
    radius_m: float,
    height_m: float,
    pitch: float,
    offset: Callable[..., Array],
    look: Callable[..., Array],
) -> CarrierPath:
    """Round a bent oval at a changing pace, facing the way ahead."""
    rate = waves.rate(speed_m_s / radius_m / (2.0 * np.pi))
    pace = waves.sway((0.11, [0.35]), (0.3, [0.05]))

    def path(times_s: Array) -> tuple[Array, Array]:
        phasor = np.exp(1j * rate * (times_s + pace(times_s)[:, 0]))
        place = speed_m_s / rate * (phasor + 0.2 / phasor + 0.08 / phasor**2)
        heading = np.angle(1j * (phasor - 0.2 / phasor - 0.16 / phasor**2))
        ones = np.ones(len(times_s))
        return (
            np.column_stack([place.real, place.imag, height_m * ones]) + offset(times_s),
            np.column_stack([heading, pitch * ones, 0.0 * ones]) + look(times_s),
        )

    return path
