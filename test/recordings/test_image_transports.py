"""Finding the cameras among all that image_transport and other robots publish."""

import pytest

from plumb_vio.calibration.partial import Calibration
from plumb_vio.errors import InputError
from plumb_vio.recordings.topics import COMPRESSED_IMAGE, IMAGE, IMU, Topics, find_topics
from plumb_vio.settings.topics import TopicSettings

STREAMS = ("infra1/image_rect_raw", "infra2/image_rect_raw", "depth/image_rect_raw")


def driver(prefix, transports):
    types = {f"{prefix}/{name}": IMU for name in ("imu", "gyro/sample", "accel/sample")}
    for stream in STREAMS:
        types |= {f"{prefix}/{stream}{each}": COMPRESSED_IMAGE if each else IMAGE for each in transports}
    return types


def found(types, cameras=None, **chosen):
    return find_topics(types, TopicSettings(**chosen), Calibration(), "The graph", cameras)


@pytest.mark.parametrize("cameras", [None, "mono", "rgbd"])
def test_no_transport_is_another_camera(cameras):
    every = ("", "/compressed", "/compressedDepth", "/zstd", "/not_invented_yet")
    assert found(driver("/camera", every), cameras) == found(driver("/camera", [""]), cameras)


def test_without_raw_images_each_stream_takes_the_transport_that_suits_it():
    topics = found(driver("/c", ("/compressed", "/compressedDepth", "/zstd")))
    images = tuple(f"/c/{stream}/compressed" for stream in STREAMS[:2])
    assert topics == Topics(images, "/c/imu", f"/c/{STREAMS[2]}/compressedDepth")


def test_images_that_cannot_be_decoded_are_named_as_such():
    with pytest.raises(InputError, match="only in a transport"):
        found(driver("/camera", ["/zstd"]))


def test_a_namespace_tells_two_robots_apart():
    both = driver("/rover/camera", [""]) | driver("/rover/camera2", [""]) | {"/xsens": IMU}
    with pytest.raises(InputError, match="several cameras"):
        found(both)
    assert found(both, namespace="rover/camera") == found(driver("/rover/camera", [""]))
    assert found(both, namespace="/rover/camera", imu="/xsens").imu == "/xsens"
