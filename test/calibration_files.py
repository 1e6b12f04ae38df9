"""One rig, written as each tool writes it. Each function gives the texts by file name, the one to name first."""

import json
from dataclasses import replace

import cv2
import numpy as np
from scipy.spatial.transform import Rotation

from tiny_recordings import RIG as UNSHIFTED

RIG = replace(UNSHIFTED, time_shift_s=-0.025)
NOISE = RIG.imu
OPENCV = "%YAML:1.0\n"


def numbers(values):
    return [float(value) for value in np.ravel(values)]


def words(values):
    return " ".join(map(repr, numbers(values)))


def matrix(values, tag="!!opencv-matrix", gap=" "):
    rows, columns = np.atleast_2d(values).shape
    return f"{tag}\n   rows: {rows}\n   cols: {columns}\n   dt: d\n   data:{gap}{numbers(values)}\n"


def keys(names, values, prefix=""):
    return "".join(f"{prefix}{name}: {float(value)!r}\n" for name, value in zip(names.split(), values, strict=True))


def camera_matrix(camera):
    fx, fy, cx, cy = camera.intrinsics
    return np.array([[fx, 0, cx], [0, fy, cy], [0, 0, 1]])


def camodocal(camera):
    return (
        f"model_type: PINHOLE\nimage_width: {camera.width}\nimage_height: {camera.height}\n"
        f"distortion_parameters:\n{keys('k1 k2 p1 p2', camera.distortion, '   ')}"
        f"projection_parameters:\n{keys('fx fy cx cy', camera.intrinsics, '   ')}"
    )


def vins_imu(rig):
    per_sample = np.sqrt(200) * np.array([NOISE.gyro_density, NOISE.accel_density, NOISE.gyro_walk, NOISE.accel_walk])
    return keys("gyr_n acc_n gyr_w acc_w td", [*per_sample, rig.time_shift_s]) + "estimate_extrinsic: 1\n"


def vins_fusion(rig):
    config = OPENCV + 'imu: 1\nnum_of_cam: 2\ncam0_calib: "b.yaml"\ncam1_calib: "a.yaml"\n' + vins_imu(rig)
    config += "".join(f"body_T_cam{index}: {matrix(pose)}" for index, pose in enumerate(rig.body_T_cameras))
    left, right = (f"{OPENCV}---\n{camodocal(camera)}" for camera in rig.cameras)
    return {"config.yaml": config, "b.yaml": left, "a.yaml": right}


def vins_mono(rig):
    pose = rig.body_T_cameras[0]
    mount = f"extrinsicRotation: {matrix(pose[:3, :3])}extrinsicTranslation: {matrix(pose[:3, 3:])}"
    return {"config.yaml": OPENCV + camodocal(rig.cameras[0]) + mount + vins_imu(rig)}


def orb_common(rig):
    densities = NOISE.gyro_density, NOISE.accel_density, NOISE.gyro_walk, NOISE.accel_walk, 200
    sizes = keys("width height", (rig.cameras[0].width, rig.cameras[0].height), "Camera.")
    return f'{OPENCV}Camera.type: "PinHole"\n{sizes}' + keys(
        "NoiseGyro NoiseAcc GyroWalk AccWalk Frequency", densities, "IMU."
    )


def orb_slam3(rig):
    text = orb_common(rig)
    for number, camera in enumerate(rig.cameras, 1):
        text += keys("fx fy cx cy k1 k2 p1 p2", camera.intrinsics + camera.distortion, f"Camera{number}.")
    text += f"Stereo.T_c1_c2: {matrix(np.linalg.inv(rig.right_T_left))}IMU.T_b_c1: {matrix(rig.body_T_cameras[0])}"
    return {"settings.yaml": text}


def rectification(rig):
    """OpenCV's rotations and projection matrices, left and right."""
    lenses = [each for camera in rig.cameras for each in (camera_matrix(camera), np.array(camera.distortion))]
    size, move = (rig.cameras[0].width, rig.cameras[0].height), rig.right_T_left
    turns_and_projections = cv2.stereoRectify(*lenses, size, move[:3, :3].copy(), move[:3, 3:].copy())
    return turns_and_projections[:2], turns_and_projections[2:4]


def orb_slam3_before_1(rig):
    turns, projections = rectification(rig)
    text = orb_common(rig) + keys("fx fy cx cy", projections[0][[0, 1, 0, 1], [0, 1, 2, 2]], "Camera.")
    for side, camera, turn, projection in zip(("LEFT", "RIGHT"), rig.cameras, turns, projections, strict=True):
        text += keys("width height", (camera.width, camera.height), f"{side}.")
        for key, values in zip("KDRP", (camera_matrix(camera), camera.distortion, turn, projection), strict=True):
            text += f"{side}.{key}: {matrix(values, gap='')}"
    return {"settings.yaml": f"{text}Tbc: {matrix(rig.body_T_cameras[0])}"}


def camera_info(rig):
    texts = {}
    for name, camera, turn, projection in zip(("left", "right"), rig.cameras, *rectification(rig), strict=True):
        texts[f"{name}.yaml"] = (
            f"image_width: {camera.width}\nimage_height: {camera.height}\ndistortion_model: plumb_bob\n"
            f"camera_matrix:{matrix(camera_matrix(camera), '')}"
            f"distortion_coefficients:{matrix([*camera.distortion, 0], '')}"
            f"rectification_matrix:{matrix(turn, '')}projection_matrix:{matrix(projection, '')}"
        )
    return dict(reversed(texts.items()))


def basalt(rig):
    names = ["fx", "fy", "cx", "cy", "k1", "k2", "p1", "p2", "k3", "k4", "k5", "k6"]
    poses = [numbers([*pose[:3, 3], *Rotation.from_matrix(pose[:3, :3]).as_quat()]) for pose in rig.body_T_cameras]
    lenses = [dict(zip(names, [*each.intrinsics, *each.distortion, 0, 0, 0, 0], strict=True)) for each in rig.cameras]
    root = {
        "T_imu_cam": [dict(zip(("px", "py", "pz", "qx", "qy", "qz", "qw"), pose, strict=True)) for pose in poses],
        "intrinsics": [{"camera_type": "pinhole-radtan8", "intrinsics": lens} for lens in lenses],
        "resolution": [[camera.width, camera.height] for camera in rig.cameras],
        "imu_update_rate": 200.0,
        "gyro_noise_std": [NOISE.gyro_density] * 3,
        "accel_noise_std": [NOISE.accel_density] * 3,
        "gyro_bias_std": [NOISE.gyro_walk] * 3,
        "accel_bias_std": [NOISE.accel_walk] * 3,
        "cam_time_offset_ns": round(rig.time_shift_s * 1e9),
    }
    return {"calibration.json": json.dumps({"value0": root}, indent="\t") + "\n"}


def okvis(rig):
    text = OPENCV + "cameras:\n"
    for camera, pose in zip(rig.cameras, rig.body_T_cameras, strict=True):
        text += (
            f"  - {{T_SC:\n     {numbers(pose)},\n     image_dimension: [{camera.width}, {camera.height}],\n"
            f"     distortion_coefficients: {numbers(camera.distortion)}, distortion_type: radialtangential,\n"
            f"     focal_length: {numbers(camera.intrinsics[:2])},\n"
            f"     principal_point: {numbers(camera.intrinsics[2:])}}}\n"
        )
    densities = NOISE.gyro_density, NOISE.accel_density, NOISE.gyro_walk, NOISE.accel_walk, 200
    text += "imu_params:\n" + keys("sigma_g_c sigma_a_c sigma_gw_c sigma_aw_c imu_rate", densities, "    ")
    return {"config.yaml": f"{text}imageDelay: {-rig.time_shift_s}\n"}


def kimera(rig):
    densities = NOISE.gyro_density, NOISE.accel_density, NOISE.gyro_walk, NOISE.accel_walk, rig.time_shift_s
    names = "gyroscope_noise_density accelerometer_noise_density gyroscope_random_walk accelerometer_random_walk"
    texts = {"ImuParams.yaml": f"{OPENCV}T_BS:{matrix(np.eye(4), '')}" + keys(f"{names} imu_time_shift", densities)}
    for side, camera, pose in list(zip(("Left", "Right"), rig.cameras, rig.body_T_cameras, strict=True))[::-1]:
        texts[f"{side}CameraParams.yaml"] = (
            f"{OPENCV}camera_id: {side.lower()}_cam\nT_BS:{matrix(pose, '')}"
            f"resolution: [{camera.width}, {camera.height}]\n"
            f"camera_model: pinhole\nintrinsics: {numbers(camera.intrinsics)}\ndistortion_model: radial-tangential\n"
            f"distortion_coefficients: {numbers(camera.distortion)}\n"
        )
    return texts


def dso(rig):
    camera = rig.cameras[0]
    sides = np.array([camera.width, camera.height])
    shares = np.r_[camera.intrinsics[:2] / sides, (np.array(camera.intrinsics[2:]) + 0.5) / sides]
    return {"camera.txt": f"RadTan {words(shares)} {words(camera.distortion)}\n{sides[0]} {sides[1]}\ncrop\n64 64\n"}


def kitti_raw(rig):
    """With the lidar somewhere else, and rectified images that are smaller than the raw ones."""
    lidar_T_imu = np.eye(4)
    lidar_T_imu[:3] = np.c_[Rotation.from_rotvec([0.1, -0.2, 0.3]).as_matrix(), [-0.8, 0.3, -0.8]]
    first_T_lidar = np.linalg.inv(lidar_T_imu @ rig.body_T_cameras[0])
    text = "calib_time: 09-Jan-2012 13:57:47\n"
    views = zip(rig.cameras, (np.eye(4), rig.right_T_left), *rectification(rig), strict=True)
    for number, (camera, move, turn, projection) in enumerate(views):
        values = {"S": (camera.width, camera.height), "K": camera_matrix(camera), "D": (*camera.distortion, 0)}
        values |= {"R": move[:3, :3], "T": move[:3, 3], "S_rect": (72, 64), "R_rect": turn, "P_rect": projection}
        text += "".join(f"{key}_0{number}: {words(value)}\n" for key, value in values.items())
    chain = {"calib_velo_to_cam.txt": first_T_lidar, "calib_imu_to_velo.txt": lidar_T_imu}
    texts = {name: f"R: {words(move[:3, :3])}\nT: {words(move[:3, 3])}\n" for name, move in chain.items()}
    return {"calib_cam_to_cam.txt": text} | texts


def write_files(folder, texts):
    folder.mkdir(parents=True, exist_ok=True)
    for name, text in texts.items():
        (folder / name).write_text(text)
    return [folder / name for name in texts]
