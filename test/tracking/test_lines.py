"""The line tracker on drawn scenes, whose straight edges are known exactly."""

from functools import cache

import cv2
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from plumb_vio.calibration.camera import Camera
from plumb_vio.calibration.rig import ImuNoise, Rig
from plumb_vio.settings import Settings
from plumb_vio.tracking.lines import detectors
from plumb_vio.tracking.lines.tracker import LineTracker, RightLineImage, Timing
from plumb_vio.tracking.stereo_geometry import StereoGeometry

RADTAN = Camera(400, 300, (260.0, 260.0, 201.0, 148.0), "radtan", (-0.28, 0.07, 2e-4, 2e-5))
FISHEYE = Camera(400, 300, (190.0, 190.0, 201.0, 148.0), "equidistant", (0.003, 0.001, -0.002, 0.0))
BASELINE = np.array([0.11, 0.0, 0.0])
NO_FLOW = np.zeros((0, 2, 2))


def panel(left, right, top, bottom, depth=2.0):
    return np.array([[left, top, depth], [right, top, depth], [right, bottom, depth], [left, bottom, depth]])


PANELS = [panel(-1.1, -0.3, -0.7, 0.6), panel(0.2, 0.9, -0.4, 0.45, 1.6)]


@cache
def directions(camera):
    pixels = np.stack(np.meshgrid(np.arange(camera.width), np.arange(camera.height)), axis=-1).reshape(-1, 2)
    return np.c_[camera.rays(pixels), np.ones(len(pixels))].astype(np.float32)


def edge_planes(panels, turn, position):
    """The image line of every panel's every side, as (n, 3) coefficients that give a ray's distance from it."""
    corners = Rotation.from_rotvec(turn).inv().apply(np.concatenate(panels) - position).reshape(-1, 4, 3)
    planes = np.cross(corners, np.roll(corners, -1, axis=1)).reshape(-1, 3)
    return planes / np.linalg.norm(planes[:, :2], axis=1, keepdims=True)


class Scene:
    """Flat panels before a blank wall, and a tracker that looks at them."""

    def __init__(self, panels=PANELS, camera=RADTAN, contrast=40.0, stereo=False, mask=None, **settings):
        self.panels, self.camera, self.contrast, self.stereo = panels, camera, contrast, stereo
        body_T_right = np.eye(4)
        body_T_right[:3, 3] = BASELINE
        rig = Rig((camera, camera), (np.eye(4), body_T_right), ImuNoise(1e-4, 1e-3, 1e-5, 1e-3))
        self.tracker = LineTracker(rig if stereo else rig.mono(), Settings(lines=settings), mask)
        self.geometry = StereoGeometry(rig)
        self.random = np.random.default_rng(0)
        self.turn, self.position = np.zeros(3), np.zeros(3)

    def draw(self, position, gain=1.0, blur_px=1):
        planes = edge_planes(self.panels, self.turn, position).astype(np.float32)
        inside = 0.5 + 0.5 * np.tanh(1.2 * self.camera.focal_px * (planes @ directions(self.camera).T))
        cover = inside.reshape(len(self.panels), 4, self.camera.height, self.camera.width).prod(axis=1).sum(axis=0)
        return self.expose(gain * cv2.blur(100.0 + self.contrast * cover, (blur_px, 1)))

    def expose(self, image):
        noisy = image + 1.5 * self.random.standard_normal(image.shape, np.float32)
        full = np.clip(noisy + 0.5, 0, 255).astype(np.uint8)
        return [full, half := cv2.pyrDown(full), cv2.pyrDown(half)]

    def step(self, turn=(0.0, 0.0, 0.0), position=(0.0, 0.0, 0.0), is_keyframe=True, left=None, **looks):
        gyro_error = Rotation.from_rotvec([0.002, -0.003, 0.001])
        new_R_old = (gyro_error * Rotation.from_rotvec(turn).inv() * Rotation.from_rotvec(self.turn)).as_matrix()
        self.turn, self.position = np.array(turn), np.array(position)
        right = self.draw(self.right_position, gain=1.15) if self.stereo and is_keyframe else None
        right = right and RightLineImage(right, self.geometry)
        return self.tracker.track(
            left or self.draw(self.position, **looks), right, new_R_old, NO_FLOW, Timing(0.05, is_keyframe)
        )

    @property
    def right_position(self):
        return self.position + Rotation.from_rotvec(self.turn).apply(BASELINE)

    def edges(self, seen, camera=0):
        """The true edge that each line is nearest to, and how far its farther end is from that edge in pixels."""
        planes = edge_planes(self.panels, self.turn, self.right_position if camera else self.position)
        errors = np.abs(seen.rays[:, camera] @ planes[:, :2].T + planes[:, 2]).max(axis=1) * self.camera.focal_px
        return errors.argmin(axis=1), errors.min(axis=1)

    def names(self, seen):
        return dict(zip(seen.ids.tolist(), self.edges(seen)[0].tolist(), strict=True))


def sway(frame):
    """A pose on a path that reaches 1.2 rad/s and 1 m/s at 20 frames a second."""
    phase = np.sin(0.4 * frame)
    return np.array([0.06, 0.13, 0.06]) * phase, np.array([0.12, -0.04, 0.08]) * (np.cos(0.4 * frame) - 1.0)


@pytest.mark.parametrize("camera", [RADTAN, FISHEYE], ids=["radtan", "fisheye"])
def test_each_edge_keeps_one_id_and_does_not_drift(camera):
    scene = Scene(camera=camera, stereo=True)
    names = scene.names(scene.step())
    assert sorted(names.values()) == list(range(8))
    for frame in range(1, 25):
        seen = scene.step(*sway(frame), is_keyframe=frame % 4 == 0)
        assert scene.names(seen) == names
        assert np.all(np.diff(seen.ids) > 0)
        if frame % 4 == 0:
            for side in (0, 1):
                edges, errors = scene.edges(seen, side)
                assert edges.tolist() == list(names.values())
                assert errors.max() < 0.3
                assert np.all(errors / camera.focal_px * seen.weights[:, side] < 2.0)


def test_faint_edges_are_found_and_weigh_less():
    strong, faint = Scene(), Scene(contrast=6.0)
    seen = faint.step()
    edges, errors = faint.edges(seen)
    assert sorted(edges) == list(range(8))
    assert errors.max() < 0.7
    assert np.median(seen.weights[:, 0]) < 0.8 * np.median(strong.step().weights[:, 0])


def test_blur_and_exposure_do_not_move_an_edge():
    scene = Scene()
    names = scene.names(scene.step())
    for blur_px, gain in ((5, 0.85), (9, 0.7), (13, 0.6), (7, 0.8), (1, 1.1)):
        seen = scene.step(blur_px=blur_px, gain=gain)
        assert scene.names(seen) == names
        assert scene.edges(seen)[1].max() < 0.4


@pytest.mark.parametrize("contrast", [60.0, -60.0])
def test_a_thin_stripe_is_one_line_along_its_middle(contrast):
    scene = Scene([panel(0.29, 0.31, -0.7, 0.7)], contrast=contrast, stereo=True)
    for frame, blur_px in enumerate((1, 1, 3, 5, 5, 3)):
        seen = scene.step(*sway(frame), blur_px=blur_px)
        assert seen.ids.tolist() == [0]
        for side, position in enumerate((scene.position, scene.right_position)):
            middle = edge_planes([panel(0.0, 0.3, -0.7, 0.7)], scene.turn, position)[1]
            assert np.abs(seen.rays[0, side] @ middle[:2] + middle[2]).max() * RADTAN.focal_px < 0.2


def test_a_line_never_jumps_to_its_like_neighbour():
    scene = Scene([panel(x, x + 0.07, -0.6, 0.6) for x in np.arange(-0.5, 0.5, 0.16)], stereo=True)
    names = {}
    for frame in range(17):
        seen = scene.step(*sway(frame), is_keyframe=frame % 4 == 0)
        for line, edge in scene.names(seen).items():
            assert names.setdefault(line, edge) == edge
        matched = np.isfinite(seen.weights[:, 1])
        assert np.array_equal(scene.edges(seen, 1)[0][matched], scene.edges(seen)[0][matched])
    assert np.count_nonzero(seen.ids < 14) >= 12


@pytest.mark.parametrize(("dark_frames", "remembered"), [(12, True), (45, False)])
def test_ids_come_back_after_a_short_loss_only(dark_frames, remembered):
    scene = Scene()
    names = scene.names(scene.step())
    dark = scene.expose(np.full((300, 400), 5.0))
    for frame in range(dark_frames):
        assert len(scene.step(is_keyframe=frame % 4 == 3, left=dark).ids) == 0
    again = scene.names(scene.step(turn=(0.0, 0.1, 0.05), position=(0.03, 0.0, 0.0)))
    assert len(again) == 8
    assert again == names if remembered else min(again) > max(names)


def test_a_line_grows_along_its_edge_as_more_comes_into_view():
    scene = Scene([panel(1.0, 9.0, 0.1, 9.0)])
    seen = scene.step()
    top = next(line for line, edge in scene.names(seen).items() if edge == 0)
    before = np.ptp(seen.rays[seen.ids == top, 0, :, 0])
    for frame in range(1, 13):
        seen = scene.step(position=(0.1 * frame, 0.0, 0.0), is_keyframe=False)
    assert np.ptp(seen.rays[seen.ids == top, 0, :, 0]) == pytest.approx(before + 0.6, abs=0.06)


def test_curves_and_noise_give_no_lines():
    scene = Scene(camera=Camera(400, 300, (260.0, 260.0, 200.0, 150.0)))
    v, u = np.mgrid[:300, :400]
    for radius in (60.0, 130.0, 250.0):
        disc = 100.0 + 20.0 * np.tanh(radius - np.hypot(u - 200.0, v - 20.0 - radius))
        assert len(scene.step(left=scene.expose(disc)).ids) == 0
    assert len(scene.step(left=scene.expose(scene.random.normal(100.0, 8.0, (300, 400)))).ids) == 0


def test_nothing_is_tracked_under_the_mask():
    mask = np.full((300, 400), 255, np.uint8)
    mask[:, :200] = 0
    scene = Scene(mask=mask)
    assert sorted(scene.edges(scene.step())[0]) == [4, 5, 6, 7]


def test_only_the_smooth_stretch_of_a_line_is_covered():
    scene = Scene()
    assert not scene.tracker.covers(np.array([[10.0, 10.0]])).any()
    scene.step()
    corners = PANELS[1][:, :2] / PANELS[1][:, 2:]
    middles = 0.5 * (corners + np.roll(corners, 1, axis=0))
    assert scene.tracker.covers(RADTAN.pixels(middles)).all()
    assert not scene.tracker.covers(RADTAN.pixels(corners)).any()
    assert not scene.tracker.covers(RADTAN.pixels(middles) + 6.0).any()
    assert scene.tracker.covers(np.zeros((0, 2))).shape == (0,)


def test_max_lines_is_kept_and_runs_repeat_exactly():
    first, second = (Scene(max_lines=3, stereo=True) for _ in range(2))
    for frame in range(3):
        seen, again = first.step(*sway(frame)), second.step(*sway(frame))
        assert len(seen.ids) == 3
        assert seen.rays.tobytes() == again.rays.tobytes()


def test_a_wild_turn_drops_the_lines_and_tracking_goes_on():
    scene = Scene()
    scene.step()
    for new_R_old in (Rotation.from_rotvec([0.0, 2.5, 0.0]).as_matrix(), np.full((3, 3), np.nan)):
        image = scene.draw(scene.position)
        assert (
            len(scene.tracker.track(image, None, new_R_old, np.full((6, 2, 2), np.nan), Timing(0.05, False)).ids) == 0
        )
        assert len(scene.step().ids) == 8


@pytest.mark.parametrize("name", ["edlines", "fld", "lsd", "opencv_lsd"])
def test_every_detector_leads_to_the_same_edges(name):
    if package := detectors.missing_package(name):
        pytest.skip(f"needs {package}")
    scene = Scene(detector=name, contrast=12.0)
    assert len(scene.step(left=scene.expose(np.full((300, 400), 100.0))).ids) == 0
    edges, errors = scene.edges(scene.step())
    assert sorted(edges) == list(range(8))
    assert errors.max() < 0.4
    assert scene.tracker.fault is None


def test_without_opencv_contrib_the_tracker_falls_back_and_says_so(monkeypatch):
    monkeypatch.delattr(cv2, "ximgproc", raising=False)
    scene = Scene(detector="fld")
    assert "opencv-contrib-python" in scene.tracker.fault.message
    assert len(scene.step().ids) == 8


def test_overexposed_edges_weigh_less():
    exposed, overexposed = Scene(contrast=120.0), Scene(contrast=155.0)
    assert np.median(overexposed.step().weights[:, 0]) < 0.5 * np.median(exposed.step().weights[:, 0])
