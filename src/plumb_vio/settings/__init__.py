"""The one tree of settings, from which YAML files, `--set`, ROS parameters and the reference page all come."""

from plumb_vio.settings.dense import DenseSettings
from plumb_vio.settings.diagnosis import DiagnosisSettings
from plumb_vio.settings.estimator import ImuSettings, SmootherSettings
from plumb_vio.settings.frames import FrameSettings
from plumb_vio.settings.group import Group
from plumb_vio.settings.lines import LineSettings
from plumb_vio.settings.mapping import LoopSettings, MapSettings
from plumb_vio.settings.structure import MeshSettings, PlaneSettings
from plumb_vio.settings.topics import TopicSettings
from plumb_vio.settings.tracker import TrackerSettings


class Settings(Group):
    topics: TopicSettings = TopicSettings()
    frames: FrameSettings = FrameSettings()
    imu: ImuSettings = ImuSettings()
    tracker: TrackerSettings = TrackerSettings()
    lines: LineSettings = LineSettings()
    smoother: SmootherSettings = SmootherSettings()
    diagnosis: DiagnosisSettings = DiagnosisSettings()
    mesh: MeshSettings = MeshSettings()
    planes: PlaneSettings = PlaneSettings()
    dense: DenseSettings = DenseSettings()
    loops: LoopSettings = LoopSettings()
    map: MapSettings = MapSettings()
