"""The segment detectors. They only propose: position, extent and straightness come from the fit to the image.

They are EDLines (Akinlar and Topal, 2011), FLD (Lee et al., 2014) and LSD (Grompone von Gioi et al., 2010).
"""

from collections.abc import Callable
from importlib.util import find_spec
from typing import Any

import cv2
import numpy as np

from plumb_vio.records import Array
from plumb_vio.settings.lines import DetectorName

Detector = Callable[[Array], Array]  # a grey image to (n, 2, 2) pixels of segment ends

_MIN_LENGTH = 12  # pixels of the image given


def _segments(found: Array | None) -> Array:
    if found is None or len(found) == 0:
        return np.zeros((0, 2, 2))
    return found.reshape(len(found), -1)[:, :4].reshape(-1, 2, 2).astype(np.float64)


def _contrib() -> Any:
    return getattr(cv2, "ximgproc", None)


def _edlines() -> Detector:
    drawing = _contrib().createEdgeDrawing()
    parameters = _contrib().EdgeDrawing.Params()
    parameters.GradientThresholdValue = 8
    parameters.AnchorThresholdValue = 1
    parameters.ScanInterval = 2
    parameters.MinLineLength = parameters.MinPathLength = _MIN_LENGTH
    parameters.NFAValidation = False
    drawing.setParams(parameters)

    def detect(image: Array) -> Array:
        drawing.detectEdges(image)
        return _segments(drawing.detectLines())

    return detect


def _fld() -> Detector:
    detector = _contrib().createFastLineDetector(_MIN_LENGTH, 1.414, 8.0, 14.0, 3, False)
    return lambda image: _segments(detector.detect(image))


def _lsd() -> Detector:
    import pytlsd

    # It ignores gradients under five grey levels a pixel, so faint edges need the gain.
    return lambda image: _segments(pytlsd.lsd(4.0 * image, 1.0))


def _opencv_lsd() -> Detector:
    detector = cv2.createLineSegmentDetector(cv2.LSD_REFINE_NONE, 1.0, 0.6, 0.5)
    return lambda image: _segments(detector.detect(image)[0])


def missing_package(name: DetectorName) -> str | None:
    """What must be installed before this detector can be used, if anything."""
    if name == "lsd":
        return None if find_spec("pytlsd") else "pytlsd"
    if name == "opencv_lsd" or hasattr(_contrib(), "createEdgeDrawing"):
        return None
    return "opencv-contrib-python-headless in place of the present OpenCV"


def create(name: DetectorName) -> Detector:
    return {"edlines": _edlines, "fld": _fld, "lsd": _lsd, "opencv_lsd": _opencv_lsd}[name]()
