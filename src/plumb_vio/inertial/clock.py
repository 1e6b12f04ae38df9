"""The one rule for a jump of the clock.

A *jump* is a step between two stamps of a stream that cannot be bridged. After one, the estimator starts again from its
last pose. A jump ahead cannot be told from an outage, and leaves all stamps in order, so the maps are kept. Only a jump
back, as when a bag is looped, makes what was stamped before it meaningless.
"""

LONGEST_GAP_NS = 1_500_000_000  # that the IMU can bridge. A step back by less is a late message
LONGEST_PAUSE_NS = 30_000_000_000  # in a stream that has no IMU beside it


def is_jump(before_ns: int, after_ns: int, longest_ns: int = LONGEST_GAP_NS) -> bool:
    """`longest_ns` is the longest step ahead that the stream can bridge."""
    return is_jump_back(before_ns, after_ns) or after_ns - before_ns > longest_ns


def is_jump_back(before_ns: int, after_ns: int) -> bool:
    return before_ns - after_ns > LONGEST_GAP_NS


def jump_in_words(stream: str, step_ns: int) -> str:
    """The message of the fault `time_jump`. `stream` is a possessive, such as "the IMU's"."""
    advice = (
        "unless a bag was looped, check the driver and the clock"
        if step_ns < 0
        else "the sensor was silent for that long, or the clock was set; check the cable, the driver and the clock"
    )
    return f"{stream} stamps jumped by {step_ns * 1e-9:+.1f} s, so the estimator starts again; {advice}"
