"""What the command and the nodes tell their libraries, which read it as they load."""

import os

# The matrices are too small for threads to gain anything but heat.
_THREAD_COUNTS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OPENCV_FOR_THREADS_NUM")


def set_up_libraries() -> None:
    """Call before NumPy and OpenCV are imported."""
    os.environ.update(dict.fromkeys(_THREAD_COUNTS, "1"))
    os.environ["OPENCV_LOG_LEVEL"] = "SILENT"  # a damaged image gets our own message
    os.environ["OPENCV_FFMPEG_LOGLEVEL"] = "-8"  # and so does a damaged video
    os.environ["OPENCV_IO_MAX_IMAGE_PIXELS"] = str(2**26)
