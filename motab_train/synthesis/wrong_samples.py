"""Keeping a weak teacher's wrong answers from the student, where `motab.drop_wrong` is unset.

The default calibration has the teacher correct as often as the student errs, which helps only if
the corrections are right. Whether they are is known once the round is written.
"""

import logging
from collections.abc import Iterator

from msgspec.structs import replace

from motab_train.methods.rft import UNFINISHED, WRONG
from motab_train.store.trajectory import parse_trajectory, trajectory_line
from motab_train.synthesis.dispatch import Lines

log = logging.getLogger(__name__)

_FEWEST_GRADED = 20  # fewer say too little about the teacher
_LEAST_RIGHT = 0.1  # below this, too little would be left, and the grader may be what is wrong
_MOSTLY_RIGHT = 0.5


def drop_if_mostly_wrong(lines: Lines) -> Iterator[bytes]:
    """One teacher's trajectories of a round. Those that cannot be graded are left as they are."""
    trajectories = (parse_trajectory(line, "A line of this round") for line in lines())
    verdicts = [
        t.correct and t.finished for t in trajectories if t.loss_spans and t.correct is not None
    ]
    right, graded = sum(verdicts), len(verdicts)
    if graded < _FEWEST_GRADED or right >= _MOSTLY_RIGHT * graded:
        return lines()
    seen = f"Only {right} of {graded} samples end right"
    if right < _LEAST_RIGHT * graded:
        log.warning(
            "%s, too few to train on alone, so all are trained on. Read some with `motab-train "
            "show`: the teacher may be too weak, max_length too short, or a `grader` needed.",
            seen,
        )
        return lines()
    log.info("%s, so the rest are not trained on. motab.drop_wrong=false keeps them.", seen)
    return map(_filtered_if_wrong, lines())


def _filtered_if_wrong(line: bytes) -> bytes:
    trajectory = parse_trajectory(line, "A line of this round")
    if not trajectory.loss_spans or trajectory.correct is None:
        return line
    if trajectory.correct and trajectory.finished:
        return line
    reason = WRONG if trajectory.finished else UNFINISHED
    return trajectory_line(replace(trajectory, loss_spans=[], twin=None, filtered=reason)) + b"\n"
