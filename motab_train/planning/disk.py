"""The disk that a run needs, for its folder and for the hub's cache."""

from pathlib import Path

from motab_train.planning.memory import Job
from motab_train.planning.timing import MEDIAN_LENGTH, longest_answer

_CHECKPOINT_BYTES = 12  # float32 weights and Adam's two moments
_TOKEN_BYTES = 20  # a token's id, its text twice, and its share of a step's record


def run_bytes(job: Job, trajectories: int = 0) -> int:
    """The most that `output_dir` ever holds, with this many trajectories a round."""
    recipe = job.recipe
    student = job.student.parameters * job.dtype_bytes
    tokens = recipe.rounds * trajectories * longest_answer(job) * MEDIAN_LENGTH
    text = int(tokens * (_TOKEN_BYTES + _target_bytes(job)))
    if not job.training:
        return text
    checkpoint = job.trained_parameters * _CHECKPOINT_BYTES
    kept = recipe.train.keep_checkpoints * checkpoint
    # A checkpoint is deleted only once the next is whole; the run ends by copying `final/`.
    while_saving = kept + checkpoint + (recipe.rounds - 1) * student
    at_the_end = kept + (recipe.rounds + 1) * student
    # A moving average is kept in float32, and the next is written before the last is deleted.
    teachers = 0 if recipe.teacher.ema is None else 2 * 4 * job.student.parameters
    return max(while_saving, at_the_end) + teachers + text


def _target_bytes(job: Job) -> int:
    """A token's soft target is an id and a log-probability for each of k, and a byte of mask."""
    top_k = job.work.target_k
    return 8 * top_k + 1 if top_k else 0


def download_bytes(job: Job) -> dict[str, int]:
    """The weights of each model that comes from the hub, which publishes them in 16 bits."""
    models = {
        each.recipe.teacher_model: each.teacher for each in job.by_teacher.values() if each.teacher
    }
    models[job.recipe.student.model] = job.student
    return {
        name: shape.weight_bytes(2)
        for name, shape in models.items()
        if shape and not Path(name).is_dir()
    }
