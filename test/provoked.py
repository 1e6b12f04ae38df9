"""A few seconds of a recording in memory, and the mistakes that users make with one."""

from dataclasses import dataclass, replace

import cv2
import numpy as np
from scipy.spatial.transform import Rotation

from plumb_vio.calibration.rig import GRAVITY, Rig
from plumb_vio.recordings import open_recording
from plumb_vio.records import Frame, ImuSamples


@dataclass(frozen=True)
class Clip:
    rig: Rig
    imu: ImuSamples
    frames: list

    @classmethod
    def read(cls, path, **options):
        recording = open_recording(path, **options)
        return cls.of(recording.rig, list(recording.stream()))

    @classmethod
    def of(cls, rig, items):
        samples = [item for item in items if isinstance(item, ImuSamples)]
        samples = samples or [ImuSamples(np.zeros(0, np.int64), np.zeros((0, 3)), np.zeros((0, 3)))]
        imu = (np.concatenate([getattr(each, name) for each in samples]) for name in ("stamps_ns", "gyro", "accel"))
        return cls(rig, ImuSamples(*imu), [item for item in items if isinstance(item, Frame)])

    @property
    def seconds(self):
        """Of each IMU sample, from the first image."""
        return (self.imu.stamps_ns - self.frames[0].stamp_ns) * 1e-9

    def with_imu(self, **fields):
        return replace(self, imu=replace(self.imu, **fields))

    def with_frames(self, change):
        """`change(index, frame)` gives the fields to replace."""
        return replace(self, frames=[replace(frame, **change(i, frame)) for i, frame in enumerate(self.frames)])

    def with_mounts(self, change):
        return replace(self, rig=replace(self.rig, body_T_cameras=tuple(map(change, self.rig.body_T_cameras))))

    def mono(self):
        return replace(self.with_frames(lambda *_: {"right": None}), rig=self.rig.mono())

    def stream(self, arrivals_ns=None):
        """In the order of the stamps, or else of the images' true arrivals."""
        arrivals_ns = arrivals_ns or [frame.stamp_ns for frame in self.frames]
        ends = [*np.searchsorted(self.imu.stamps_ns, arrivals_ns, "right"), len(self.imu.stamps_ns)]
        for start, end, frame in zip([0, *ends], ends, [*self.frames, None], strict=False):
            if end > start:
                yield ImuSamples(self.imu.stamps_ns[start:end], self.imu.gyro[start:end], self.imu.accel[start:end])
            if frame is not None:
                yield frame


def turned(clip, degrees, axis=(0.0, 1.0, 0.0)):
    turn = np.eye(4)
    turn[:3, :3] = Rotation.from_rotvec(np.radians(degrees) * np.array(axis)).as_matrix()
    return clip.with_mounts(lambda body_T_camera: turn @ body_T_camera)


def with_rig(clip, **fields):
    return replace(clip, rig=replace(clip.rig, **fields))


def with_right_pitched(clip, angle=0.02):
    left, right = clip.rig.body_T_cameras
    pitch = np.eye(4)
    pitch[:3, :3] = Rotation.from_rotvec([angle, 0.0, 0.0]).as_matrix()
    return with_rig(clip, body_T_cameras=(left, right @ pitch))


def with_sliding_patch(clip):
    """Over 30% of the view, with more corners than the scene."""
    height, width = (round(0.55 * side) for side in clip.frames[0].left.shape)
    tiles = np.random.default_rng(0).integers(0, 256, (height // 10, width // 10), np.uint8)
    patch = cv2.resize(tiles, (width, height), interpolation=cv2.INTER_NEAREST)

    def covered(image, column):
        image = image.copy()
        image[-height:, column : column + width] = patch
        return image

    return clip.with_frames(lambda i, f: {"left": covered(f.left, 20 + 3 * i), "right": covered(f.right, 3 * i)})


def shifted(clip, seconds):
    return clip.with_frames(lambda _, frame: {"stamp_ns": frame.stamp_ns + round(seconds * 1e9)})


def flipped(clip, axis):
    signs = 1.0 - 2.0 * np.eye(3)["xyz".index(axis)]
    return clip.with_imu(gyro=clip.imu.gyro * signs, accel=clip.imu.accel * signs)


def without_gravity(clip):
    """As an attitude filter leaves it."""
    slow = cv2.blur(clip.imu.accel, (1, 201))
    return clip.with_imu(accel=clip.imu.accel - GRAVITY * slow / np.linalg.norm(slow, axis=1, keepdims=True))


def with_dots(clip, count=1500, every=1):
    pattern, random = np.zeros_like(clip.frames[0].left), np.random.default_rng(0)
    for centre in random.integers(0, pattern.shape[::-1], (count, 2)).tolist():
        cv2.circle(pattern, centre, 1, 150, -1, cv2.LINE_AA)

    def lit(index, frame):
        images = {"left": frame.left, "right": frame.right} if index % every == 0 else {}
        return {side: cv2.add(image, pattern) for side, image in images.items() if image is not None}

    return clip.with_frames(lit)


def with_late_right(clip, frames=1):
    last = len(clip.frames) - 1
    return clip.with_frames(lambda index, _: {"right": clip.frames[min(max(index - frames, 0), last)].right})


def frozen(clip):
    still = {"left": clip.frames[20].left, "right": clip.frames[20].right}
    return clip.with_frames(lambda index, _: still if 20 < index < 45 else {})


def shaken(clip, amplitude=3.0, hertz=80.0):
    tone = amplitude * np.sin(2.0 * np.pi * hertz * clip.seconds)
    return clip.with_imu(accel=clip.imu.accel + tone[:, None] * [0.0, 1.0, 0.0])


def knocked(clip, at_s=2.0):
    phase = np.clip((clip.seconds - at_s) / 0.1, 0.0, 1.0)
    accel = clip.imu.accel + 80.0 * np.sin(2.0 * np.pi * phase)[:, None] * [0.0, 1.0, 0.0]
    return clip.with_imu(accel=np.clip(accel, -4.0 * GRAVITY, 4.0 * GRAVITY))


def thinned(clip, every=4):
    return clip.with_imu(**{name: getattr(clip.imu, name)[::every] for name in ("stamps_ns", "gyro", "accel")})


def with_noise_scaled(clip, factor):
    imu = clip.rig.imu
    scaled = replace(imu, gyro_density=imu.gyro_density * factor, accel_density=imu.accel_density * factor)
    return with_rig(clip, imu=scaled)


# Each mistake: the code that it must raise, words of the message, and how to make it.
VOIDING = {
    "accel in g": ("accel_units", "in g", lambda c: c.with_imu(accel=c.imu.accel / GRAVITY)),
    "accel in ft/s2": ("accel_units", "scale it by about 0.", lambda c: c.with_imu(accel=c.imu.accel / 0.3048)),
    "gravity removed": ("accel_units", "removed", without_gravity),
    "gyro in deg/s": ("gyro_units", "deg/s", lambda c: c.with_imu(gyro=np.degrees(c.imu.gyro))),
    "gyro doubled": ("gyro_units", "range", lambda c: c.with_imu(gyro=2.0 * c.imu.gyro)),
    "gyro off": ("gyro_units", "never changes", lambda c: c.with_imu(gyro=0.0 * c.imu.gyro)),
    "x flipped": ("imu_axes", "x axis", lambda c: flipped(c, "x")),
    "y flipped": ("imu_axes", "y axis", lambda c: flipped(c, "y")),
    "z flipped": ("imu_axes", "z axis", lambda c: flipped(c, "z")),
    "accel z flipped": ("imu_axes", "accelerometer's z", lambda c: c.with_imu(accel=c.imu.accel * [1.0, 1.0, -1.0])),
    "accel negated": ("imu_axes", "x, y and z", lambda c: c.with_imu(accel=-c.imu.accel)),
    "inverted": ("extrinsics", "inverse does;", lambda c: c.with_mounts(np.linalg.inv)),
    "inverted, mono": ("extrinsics", "inverse does;", lambda c: c.mono().with_mounts(np.linalg.inv)),
    "turned 90": ("extrinsics", "inverse does not", lambda c: turned(c, 90.0)),
    "swapped": ("stereo_swapped", "swapped", lambda c: c.with_frames(lambda _, f: {"left": f.right, "right": f.left})),
    "calibration swapped": (
        "stereo_swapped",
        "swapped",
        lambda c: with_rig(c, body_T_cameras=c.rig.body_T_cameras[::-1]),
    ),
    "one image twice": ("no_baseline", "same", lambda c: c.with_frames(lambda _, f: {"right": f.left})),
    "right late": ("stereo_unsynchronised", "late", with_late_right),
    "200 ms ahead": ("clock_offset", "ahead of", lambda c: shifted(c, 0.2)),
    "300 ms behind": ("clock_offset", "behind", lambda c: shifted(c, -0.3)),
    "1 s ahead": ("clock_offset", "ahead of", lambda c: shifted(c, 1.0)),
    "dots": ("projector", "the images", with_dots),
    "alternate dots": ("projector", "every other", lambda c: with_dots(c, 400, every=2)),
}
DEGRADING = {
    "knock": ("imu_clipping", "y axis", knocked),
    "vibration": ("vibration", "80 Hz", shaken),
    "50 Hz": ("imu_rate", "50 samples", thinned),
    "noise too small": ("imu_noise", "noise_density", lambda c: with_noise_scaled(c, 0.1)),
}
HARMLESS = {
    "mono": lambda c: c.mono(),
    "turned 2": lambda c: turned(c, 2.0),
    "30 ms ahead": lambda c: shifted(c, 0.03),
    "30 ms behind": lambda c: shifted(c, -0.03),
    "150 ms ahead": lambda c: shifted(c, 0.15),
    "100 ms behind": lambda c: shifted(c, -0.1),
    "right pitched 0.3": lambda c: with_right_pitched(c, np.radians(0.3)),
    "sliding patch": with_sliding_patch,
    "accel bias": lambda c: c.with_imu(accel=c.imu.accel + 0.5),
    "frozen": frozen,
}
