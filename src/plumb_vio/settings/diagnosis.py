"""Settings of the monitor that names faults in the set-up."""

from plumb_vio.settings.group import Group


class DiagnosisSettings(Group):
    withhold_poses: bool = True
    """Stop estimating while a fault stands that voids the estimate, such as a wrong unit. False only warns."""
