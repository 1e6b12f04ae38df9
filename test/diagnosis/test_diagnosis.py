"""Mistakes in the set-up, made on real and on rendered images: each is named alone, soon, and does no harm."""

import json
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import provoked
from plumb_vio.checkup import Checkup
from plumb_vio.cli import main
from plumb_vio.diagnosis import monitor
from plumb_vio.diagnosis.imu import GravityCheck, SignalCheck
from plumb_vio.diagnosis.relative_rotation import rotation_between
from plumb_vio.evaluation.accuracy import score_trajectory
from plumb_vio.inertial.buffer import IncrementBuffer
from plumb_vio.inertial.order import MOST_WAITING
from plumb_vio.inertial.preintegrator import Preintegrator
from plumb_vio.pipeline import Pipeline
from plumb_vio.recordings import read_truth
from plumb_vio.recordings.asl import read_imu
from plumb_vio.recordings.trajectory import Trajectory
from plumb_vio.recordings.writers import write_asl
from plumb_vio.records import ImuSamples, Status
from plumb_vio.settings import Settings
from plumb_vio.settings.loading import load_settings
from plumb_vio.simulation.scenario import Scenario
from plumb_vio.simulation.world import Simulation
from provoked import DEGRADING, HARMLESS, VOIDING, Clip

ROOT = Path(__file__).parents[2]
LIGHT = ["lines.enabled=false", "planes.enabled=false", "tracker.max_points=100"]
SYMPTOMS = ("solver", "restarted")  # which the smoother may notice before the cause is certain
QUICK = load_settings(None, LIGHT)


@pytest.fixture(scope="module", params=["real", "rendered"])
def folder(request):
    if request.param == "real":
        return request.getfixturevalue("real")("mh01_stereo")
    return request.getfixturevalue("short_flight")


@pytest.fixture(scope="module")
def clip(folder):
    return Clip.read(folder, duration_s=4.5)


@pytest.fixture(scope="module")
def flight(short_flight):
    return Clip.read(short_flight, duration_s=4.5)


def estimate(clip, settings=QUICK, after_a_fault=None):
    """The steps, and each fault with the number of steps until it was said."""
    pipeline, steps, said = Pipeline(clip.rig, settings), [], []
    for message in clip.stream():
        steps += pipeline.add(message)
        said += [(len(steps), fault) for fault in pipeline.drain_faults()]
        causes = [when for when, fault in said if fault.code in monitor.VOIDING]
        if after_a_fault and causes and len(steps) > causes[0] + after_a_fault:
            break
    return steps, said


def examine(rig, stream, settings=QUICK):
    checkup = Checkup(rig, settings)
    for message in stream:
        checkup.add(message)
    return checkup.finish()


def error_m(steps, truth):
    states = [step.state for step in steps if step.state]
    stamps_ns, poses = np.array([s.stamp_ns for s in states]), np.array([s.world_T_body for s in states])
    return score_trajectory(Trajectory(stamps_ns, poses), truth).ate_m


@pytest.mark.parametrize("name", VOIDING)
def test_a_fault_that_voids_the_estimate_is_named_and_poses_are_withheld(clip, name):
    code, words, make = VOIDING[name]
    steps, said = estimate(make(clip), after_a_fault=12)
    ((when, cause),) = [(when, fault) for when, fault in said if fault.code not in SYMPTOMS]
    assert (cause.code, code in monitor.VOIDING) == (code, True) and words in cause.message
    assert said[-1][1] is cause
    assert not any(step.features.is_trusted for step in steps[when:]) and len(steps) > when + 5
    held = [step.state for step in steps[when:] if step.state]
    for state in held:
        assert state.status == Status.LOST and state.covariance[6, 6] >= 1.0
        assert np.array_equal(state.world_T_body, held[0].world_T_body) and np.isfinite(state.covariance).all()
    assert all(np.abs(step.state.world_T_body).max() < 5.0 for step in steps if step.state)
    if code in ("accel_units", "gyro_units", "stereo_swapped", "projector"):
        assert not any(step.state for step in steps)


@pytest.mark.parametrize("seconds", [0.2, -0.2])
def test_the_offset_of_the_clocks_is_measured_well_enough_to_mend_it(clip, seconds):
    late = provoked.shifted(replace(clip, frames=clip.frames[:50]), seconds)
    (fault,) = examine(late.rig, late.stream())
    shift_s = float(re.search(r"timeshift_cam_imu to (\S+)", fault.message)[1])
    assert shift_s == pytest.approx(-seconds, abs=0.01)
    assert not examine(replace(late.rig, time_shift_s=shift_s), late.stream())


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda c: provoked.shifted(c, 1000.0), r"(99\d|100\d)\.\d s ahead of"),
        (lambda c: provoked.shifted(c, -1000.0), r"(99\d|100\d)\.\d s behind"),
        (lambda c: c.with_frames(lambda *_: {"stamp_ns": 0}), "every image is stamped 0"),
    ],
)
def test_images_from_another_clock_or_none(flight, make, words):
    arrivals_ns = [frame.stamp_ns for frame in flight.frames]
    (fault,) = examine(flight.rig, make(flight).stream(arrivals_ns))
    assert fault.code == "clock_offset" and re.search(words, fault.message)


def test_imu_samples_without_stamps(flight):
    stream = (replace(m, stamps_ns=0 * m.stamps_ns) if isinstance(m, ImuSamples) else m for m in flight.stream())
    assert [fault.code for fault in examine(flight.rig, stream)] == ["clock_offset"]


@pytest.fixture(scope="module")
def clean_error_m(clip, folder):
    steps, said = estimate(clip)
    assert not said
    return error_m(steps, read_truth(folder))


@pytest.mark.parametrize("name", DEGRADING)
def test_a_lesser_fault_is_named_once_and_tracking_carries_on(clip, folder, clean_error_m, name):
    code, words, make = DEGRADING[name]
    steps, ((_, fault),) = estimate(make(clip))
    assert fault.code == code and words in fault.message
    assert steps[-1].state.status == Status.TRACKING and all(step.features.is_trusted for step in steps)
    assert name == "knock" or error_m(steps, read_truth(folder)) < 1.5 * clean_error_m + 0.02


def test_it_carries_on_without_a_tenth_of_the_right_images(clip, folder, clean_error_m):
    steps, said = estimate(clip.with_frames(lambda index, _: {"right": None} if index % 10 == 4 else {}))
    assert not said and error_m(steps, read_truth(folder)) < 1.5 * clean_error_m + 0.02


def test_without_an_imu_frames_do_not_pile_up_and_no_clock_is_blamed(flight):
    pipeline = Pipeline(flight.rig, QUICK)
    steps = [step for frame in flight.frames for step in pipeline.add(frame)]
    assert len(flight.frames) - len(steps) == len(pipeline.finish()) == MOST_WAITING
    assert not any(step.state for step in steps)
    assert not {fault.code for fault in pipeline.drain_faults()} & set(monitor.VOIDING)


@pytest.mark.parametrize("name", HARMLESS)
def test_what_the_estimator_can_bear_is_not_blamed_on_the_set_up(clip, name):
    changed = HARMLESS[name](replace(clip, frames=clip.frames[:70]))
    codes = {fault.code for fault in examine(changed.rig, changed.stream())}
    assert codes == ({"images_repeated"} if name == "frozen" else set())


def test_a_stereo_calibration_that_does_not_fit_is_said(clip):
    changed = provoked.with_right_pitched(clip)
    (fault,) = examine(changed.rig, changed.stream())
    assert fault.code == "stereo_calibration"
    assert float(re.search(r"(\S+) pixels", fault.message)[1]) == pytest.approx(0.02 * 458, rel=0.2)


def test_two_independent_faults_are_both_named(flight):
    both = flight.with_imu(gyro=np.degrees(flight.imu.gyro), accel=flight.imu.accel / 9.81)
    assert {fault.code for fault in examine(both.rig, both.stream())} == {"accel_units", "gyro_units"}


def test_tracking_begins_once_the_projector_is_off(flight):
    lit = provoked.with_dots(replace(flight, frames=flight.frames[:10]))
    steps, said = estimate(replace(flight, frames=lit.frames + flight.frames[10:70]))
    assert [fault.code for _, fault in said] == ["projector"]
    assert steps[-1].state.status == Status.TRACKING


def test_a_looped_recording_is_no_fault_of_the_set_up(flight):
    lap = replace(flight, frames=flight.frames[:40])
    lap = lap.with_imu(**{name: getattr(lap.imu, name)[lap.seconds < 2.0] for name in ("stamps_ns", "gyro", "accel")})
    assert [fault.code for fault in examine(lap.rig, [*lap.stream(), *lap.stream()])] == ["time_jump"]


def test_poses_need_not_be_withheld(flight):
    settings = load_settings(None, [*LIGHT, "diagnosis.withhold_poses=false"])
    steps, said = estimate(provoked.shifted(flight, 0.2), settings, after_a_fault=5)
    assert [fault.code for _, fault in said] == ["clock_offset"] and steps[-1].state.status != Status.LOST


@pytest.mark.parametrize("projector", [False, True])
@pytest.mark.parametrize("scene", ["rich", "bare"])
def test_a_rendered_realsense_with_and_without_its_projector(scene, projector):
    world = Simulation(Scenario(motion="walk", scene=scene, rig="d435i", duration_s=0.2, projector=projector))
    assert [fault.code for fault in examine(world.rig, world.stream())] == ["projector"] * projector


@pytest.mark.parametrize(
    ("name", "start_s", "codes"),
    [
        ("mh01_stereo", 13.0, []),
        ("mh05_mono", 0.0, []),
        ("v101_still", 0.0, []),
        ("v101_keyframes", 0.0, ["image_rate"]),
    ],
)
def test_real_recordings_are_clean(real, name, start_s, codes):
    clip = Clip.read(real(name), start_s=start_s, duration_s=12.0 if codes else 5.0)
    assert [fault.code for fault in examine(clip.rig, clip.stream(), Settings())] == codes


def test_the_shaken_imu_of_every_real_flight_is_clean(real, flight):
    paths = sorted(real("euroc_motion").glob("*/mav0/imu0/data.csv"))
    assert paths
    for path in paths:
        samples, increments = read_imu(path), IncrementBuffer()
        preintegrator, checks = Preintegrator(flight.rig, QUICK), (GravityCheck(), SignalCheck(flight.rig.imu))
        for first in range(0, len(samples.stamps_ns) - 200, 200):
            part = ImuSamples(*(each[first : first + 200] for each in (samples.stamps_ns, samples.gyro, samples.accel)))
            increments.add(preintegrator.add(part))
            for check in checks:
                check.inspect(increments.between(part.stamps_ns[0], part.stamps_ns[-1]))
                assert check.fault is None, path


def test_rotation_is_told_from_travel_despite_outliers():
    random, errors = np.random.default_rng(0), []
    for case in range(100):
        old = random.uniform(-0.7, 0.7, (60, 2))
        depths = np.full(60, 3.0) if case % 4 == 0 else random.uniform(1.5, 8.0, 60)  # one wall has a second solution
        turn, travel = random.normal(0.0, 0.04, 3), random.normal(0.0, 0.04, 3) * [1.0, 1.0, 0.3] * (case % 5 > 0)
        points = Rotation.from_rotvec(turn).inv().apply(np.column_stack((old, np.ones(60))) * depths[:, None] - travel)
        new = points[:, :2] / points[:, 2:] + random.normal(0.0, 3e-4, (60, 2))
        new[:6] += random.normal(0.0, 0.02, (6, 2))
        found = rotation_between(old, new, 1e-3)
        errors.append(1.0 if found is None else np.linalg.norm(found - turn))
        assert rotation_between(old, random.permutation(new), 1e-3) is None
    assert np.percentile(errors, 90) < 0.004


def test_check_passes_a_clean_recording_and_gives_its_rates(short_flight, capsys):
    assert main(["check", str(short_flight), "--duration", "2"]) == 0
    said = capsys.readouterr().out
    assert all(words in said for words in ("752x480", "20.0 Hz", "200.0 Hz", "No fault found")) and "[" not in said


def test_check_and_run_name_the_same_cause(flight, tmp_path, capsys):
    spoilt = replace(flight, frames=flight.frames[:30]).with_imu(gyro=np.degrees(flight.imu.gyro))
    spoilt.imu.gyro[105] = np.nan  # said first, but not why there is no pose
    write_asl(tmp_path / "in", spoilt.rig, spoilt.stream())
    assert main(["check", str(tmp_path / "in")]) == 2
    printed = capsys.readouterr()
    assert "[gyro_units] the gyro reads" in printed.out and "Found [gyro_units], [imu_values]" in printed.err
    assert main(["run", str(tmp_path / "in"), "--out", str(tmp_path / "out")]) == 1
    assert "[gyro_units]" in capsys.readouterr().err.splitlines()[-1]
    warnings = json.loads((tmp_path / "out" / "summary.json").read_text())["warnings"]
    assert [warning["code"] for warning in warnings] == ["imu_values", "gyro_units"]


def test_check_says_when_there_is_nothing_to_see(flight):
    dark = flight.with_frames(lambda _, frame: {"left": 0 * frame.left, "right": 0 * frame.right})
    assert [fault.code for fault in examine(dark.rig, dark.stream())] == ["no_features"]


def test_troubleshooting_has_a_row_for_every_code_and_no_other():
    patterns = (
        r'(?:Fault\(|_refuse\(|\.report\([^,]+,|_drop\([^,]+,|fault_of\(.+?,)\s*"(\w+)"[,)]',
        r'[( ]f?"\[([a-z_]+)\] ',
    )
    source = "\n".join(path.read_text() for path in (ROOT / "src").rglob("*.py"))
    codes = {code for pattern in patterns for code in re.findall(pattern, source)}
    assert codes == set(
        re.findall(r"^\| `\[(\w+)\]`", (ROOT / "docs" / "troubleshooting.md").read_text(), re.MULTILINE)
    )
