"""Large images are halved until they are small enough, so that the cost follows the features and not the pixels."""

from dataclasses import replace

import cv2

from plumb_vio.calibration.camera import Camera
from plumb_vio.calibration.rig import Rig
from plumb_vio.records import Array, Frame


class Downscaler:
    """Rays do not depend on the image's size, so nothing after the tracker needs to know."""

    def __init__(self, camera: Camera, max_megapixels: float) -> None:
        self.factor = 1
        while camera.width * camera.height > 1e6 * max_megapixels * self.factor**2:
            self.factor *= 2

    def rig(self, rig: Rig) -> Rig:
        return rig if self.factor == 1 else replace(rig, cameras=tuple(map(self._camera, rig.cameras)))

    def frame(self, frame: Frame) -> Frame:
        if self.factor == 1:
            return frame
        depth = frame.depth
        if depth is not None:  # averaging would invent depths at the rims of things
            depth = self._cropped(depth)[self.factor // 2 :: self.factor, self.factor // 2 :: self.factor]
        right = None if frame.right is None else self.image(frame.right)
        return replace(frame, left=self.image(frame.left), right=right, depth=depth, colour=None)

    def image(self, image: Array) -> Array:
        image = self._cropped(image)
        for _ in range(self.factor.bit_length() - 1):  # OpenCV is several times as quick at a factor of two
            image = cv2.resize(image, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA)
        return image

    def _cropped(self, image: Array) -> Array:
        height, width = image.shape
        return image[: height - height % self.factor, : width - width % self.factor]

    def _camera(self, camera: Camera) -> Camera:
        fx, fy, cx, cy = (value / self.factor for value in camera.intrinsics)
        offset = 0.5 / self.factor - 0.5  # since pixel centres lie at integer coordinates
        intrinsics = (fx, fy, cx + offset, cy + offset)
        return replace(
            camera, width=camera.width // self.factor, height=camera.height // self.factor, intrinsics=intrinsics
        )
