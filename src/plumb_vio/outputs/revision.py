"""The poses of all images, after the smoother has revised those of the keyframes."""

from dataclasses import dataclass

import numpy as np

from plumb_vio.evaluation.interpolation import blend
from plumb_vio.geometry.rotations import invert
from plumb_vio.records import Array, Keyframe


@dataclass
class _Revised:
    world_T_body: Array
    unfitted: Array | None = None  # as the frames before it led up to it; None where a window began
    anchor_ns: int | None = None  # an earlier keyframe that is revised for longer, and that it follows
    anchor_T_body: Array | None = None


class Revisions:
    def __init__(self) -> None:
        self._keyframes: dict[int, _Revised] = {}  # by stamp, oldest first
        self._listed_ns: list[int] = []

    def add(self, keyframe: Keyframe) -> None:
        listed_ns = keyframe.revised_stamps_ns.tolist()
        still_listed = set(listed_ns)
        anchor_ns = None
        for stamp_ns in self._listed_ns:
            if stamp_ns in still_listed:
                anchor_ns = stamp_ns
            elif anchor_ns is not None:
                dropped = self._keyframes[stamp_ns]
                dropped.anchor_ns = anchor_ns
                dropped.anchor_T_body = invert(self._keyframes[anchor_ns].world_T_body) @ dropped.world_T_body
        for stamp_ns, pose in zip(listed_ns, keyframe.revised_world_T_body, strict=True):
            # A view would keep the whole window alive.
            self._keyframes.setdefault(stamp_ns, _Revised(pose)).world_T_body = pose.copy()
        if keyframe.unfitted_world_T_body is not None:
            self._keyframes[keyframe.stamp_ns].unfitted = keyframe.unfitted_world_T_body
        self._listed_ns = listed_ns

    def applied(self, stamps_ns: Array, poses: Array) -> Array:
        """Each pose moves with the keyframe before it, and more and more with the one after: there are no steps."""
        final = self._final_poses()
        rows = [row for row, stamp_ns in enumerate(stamps_ns.tolist()) if stamp_ns in final]
        by_earlier = poses.copy()
        by_later = poses.copy()
        shares = np.zeros(len(poses))
        for first, end in zip(rows, [*rows[1:], len(poses)], strict=False):
            span = slice(first, end)
            by_earlier[span] = final[stamps_ns[first]] @ invert(poses[first]) @ poses[span]
            unfitted = self._keyframes[stamps_ns[end]].unfitted if end < len(poses) else None
            if unfitted is not None:
                by_later[span] = final[stamps_ns[end]] @ invert(np.array(unfitted)) @ poses[span]
                shares[span] = (stamps_ns[span] - stamps_ns[first]) / (stamps_ns[end] - stamps_ns[first])
        return blend(by_earlier, by_later, shares) if rows else poses

    def _final_poses(self) -> dict[int, Array]:
        final: dict[int, Array] = {}
        for stamp_ns, each in sorted(self._keyframes.items()):
            if each.anchor_ns is None or each.anchor_T_body is None:
                final[stamp_ns] = each.world_T_body
            else:
                final[stamp_ns] = final[each.anchor_ns] @ each.anchor_T_body
        return final
