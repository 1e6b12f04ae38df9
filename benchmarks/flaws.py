"""The flaws of real rigs and of the world, put into a recording that does not have them."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

import cv2
import numpy as np

from plumb_vio.calibration.camera import Camera
from plumb_vio.calibration.rig import Rig
from plumb_vio.geometry.rotations import steps
from plumb_vio.records import Array, Frame, ImuSamples

Stream = Iterable[ImuSamples | Frame]
Flaw = Callable[["Input"], "Input"]

BOARD_DISTANCE_M = 0.5
BOARD_SHARE = 0.6  # of the image's width
LIFT_S = 2.0


@dataclass(frozen=True)
class Input:
    rig: Rig
    stream: Stream
    first_stamp_ns: int

    def seconds(self, stamps_ns: int | Array) -> Array:
        return np.asarray(stamps_ns - self.first_stamp_ns) * 1e-9

    def with_frames(self, change: Callable[[Frame], Frame]) -> "Input":
        return replace(self, stream=(change(item) if isinstance(item, Frame) else item for item in self.stream))

    def with_cameras(self, change: Callable[[Camera], Camera]) -> "Input":
        return replace(self, rig=replace(self.rig, cameras=tuple(map(change, self.rig.cameras))))


def with_noise(given: Input, seed: int) -> Input:
    """One grey level of noise, which is enough to send a short run another way."""
    generator = np.random.default_rng(seed)

    def noisy(image: Array | None) -> Array | None:
        if image is None:
            return None
        return (image + generator.integers(-1, 2, image.shape, np.int16)).clip(0, 255).astype(np.uint8)

    return given.with_frames(lambda frame: _with_images(frame, noisy(frame.left), noisy(frame.right)))


def right_camera_turned(given: Input, degrees: float, axis: int) -> Input:
    """The calibration has the right camera turned about one of its own axes."""
    turn = np.zeros((1, 6))
    turn[0, axis] = np.radians(degrees)
    left, right = given.rig.body_T_cameras
    return replace(given, rig=replace(given.rig, body_T_cameras=(left, right @ steps(turn)[0])))


def focal_length_off(given: Input, share: float) -> Input:
    def changed(camera: Camera) -> Camera:
        fx, fy, cx, cy = camera.intrinsics
        return replace(camera, intrinsics=(fx * (1 + share), fy * (1 + share), cx, cy))

    return given.with_cameras(changed)


def centre_off(given: Input, pixels: float) -> Input:
    def changed(camera: Camera) -> Camera:
        fx, fy, cx, cy = camera.intrinsics
        return replace(camera, intrinsics=(fx, fy, cx + 0.8 * pixels, cy + 0.6 * pixels))

    return given.with_cameras(changed)


def undistorted_twice(given: Input) -> Input:
    """The images come undistorted, but the calibration still has the lens's coefficients."""
    maps = []
    for camera in given.rig.cameras:
        pinhole = Camera(camera.width, camera.height, camera.intrinsics)
        maps.append(camera.pixels(pinhole.rays(_pixels(camera))).reshape(camera.height, -1, 2).astype(np.float32))

    def undistorted(frame: Frame) -> Frame:
        images = []
        for image, source in zip((frame.left, frame.right), maps, strict=False):
            images.append(None if image is None else cv2.remap(image, source[..., 0], source[..., 1], cv2.INTER_CUBIC))
        return _with_images(frame, *images)

    return given.with_frames(undistorted)


def stamped_late(given: Input, least_s: float, most_s: float) -> Input:
    generator = np.random.default_rng(0)
    return given.with_frames(
        lambda frame: replace(frame, stamp_ns=frame.stamp_ns + round(generator.uniform(least_s, most_s) * 1e9))
    )


def in_a_lift(given: Input, acceleration: float, start_s: float, up: Callable[[Array], Array]) -> Input:
    """The room speeds up, cruises and brakes. `up` gives the true vertical in the body's axes at some stamps."""

    def lifted() -> Iterator[ImuSamples | Frame]:
        for item in given.stream:
            if isinstance(item, ImuSamples):
                phase = np.floor((given.seconds(item.stamps_ns) - start_s) / LIFT_S)
                push = acceleration * ((phase == 0).astype(float) - (phase == 2))
                item = replace(item, accel=item.accel + push[:, None] * up(item.stamps_ns)) if push.any() else item
            yield item

    return replace(given, stream=lifted())


def board_crossing(given: Input, speed: float, start_s: float) -> Input:
    """A textured board that is carried across the view, at a fixed distance from the cameras."""
    tiles = np.random.default_rng(0).integers(20, 236, (80, 80)).astype(np.uint8)
    texture = cv2.GaussianBlur(cv2.resize(tiles, (1280, 1280), interpolation=cv2.INTER_NEAREST), (0, 0), 1.2)
    texels_per_m = 800.0
    places = []  # where each pixel's ray meets the board's plane, in the left camera
    for camera, body_T_camera in zip(given.rig.cameras, given.rig.body_T_cameras, strict=True):
        left_T_camera = np.linalg.inv(given.rig.body_T_cameras[0]) @ body_T_camera
        directions = camera.unproject(_pixels(camera)) @ left_T_camera[:3, :3].T
        origin = left_T_camera[:3, 3]
        points = origin + directions * ((BOARD_DISTANCE_M - origin[2]) / directions[:, 2:])
        places.append(np.nan_to_num(points[:, :2], nan=1e3).reshape(camera.height, -1, 2).astype(np.float32))
    middle_row = places[0][len(places[0]) // 2, :, 0]
    half_width_m = float(middle_row[round((0.5 + BOARD_SHARE / 2) * len(middle_row))])
    reach_m = half_width_m + float(np.abs(middle_row).max())

    def covered(frame: Frame) -> Frame:
        centre_m = np.sign(speed) * (abs(speed) * float(given.seconds(frame.stamp_ns) - start_s) - reach_m)
        if abs(centre_m) > reach_m + 0.2:
            return frame
        images = []
        for image, place in zip((frame.left, frame.right), places, strict=False):
            x = place[..., 0] - np.float32(centre_m)
            texels = [each * texels_per_m + len(texture) / 2 for each in (x, place[..., 1])]
            board = cv2.remap(texture, texels[0], texels[1], cv2.INTER_LINEAR, borderMode=cv2.BORDER_WRAP)
            images.append(None if image is None else np.where(np.abs(x) < half_width_m, board, image))
        return _with_images(frame, *images)

    return given.with_frames(covered)


def _pixels(camera: Camera) -> Array:
    return np.stack(np.meshgrid(np.arange(camera.width), np.arange(camera.height)), axis=2).reshape(-1, 2)


def _with_images(frame: Frame, left: Array | None, right: Array | None = None) -> Frame:
    assert left is not None
    return replace(frame, left=left, right=right)
