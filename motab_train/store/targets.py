"""Soft targets: a file for each trajectory, in `targets/` beside the file of trajectories."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from safetensors import SafetensorError
from safetensors.numpy import load, save

from motab_train.errors import UserError
from motab_train.store.trajectory import read_trajectories
from motab_train.utils.files import atomic


@dataclass(frozen=True)
class Targets:
    """The teacher's likeliest tokens, with a row for each position at which `mask` is set."""

    mask: np.ndarray  # bool [len(token_ids)]: whether the token at that position has a target
    ids: np.ndarray  # int32 [mask.sum(), top_k]
    logprobs: np.ndarray  # float32 [mask.sum(), top_k], over the whole vocabulary

    def of_twin(self, length: int, trained: int) -> "Targets":
        """A twin of `length` tokens ends with the same `trained` ones as its sample."""
        mask = np.zeros(length, bool)
        mask[-trained:] = self.mask[-trained:]
        first = len(self.ids) - int(mask.sum())
        return Targets(mask, self.ids[first:], self.logprobs[first:])


def targets_folder(trajectories: Path) -> Path:
    return trajectories.parent / "targets"


def has_every_target(trajectories: Path) -> bool:
    """Whether each trajectory that is trained on has its file."""
    trained = (sample for sample in read_trajectories(trajectories) if sample.loss_spans)
    return all(_file(trajectories, sample.id).exists() for sample in trained)


def has_targets(trajectories: Path, k: int) -> bool:
    """Whether it has them all, with k tokens each."""
    first = next((sample for sample in read_trajectories(trajectories) if sample.loss_spans), None)
    if first is None or not has_every_target(trajectories):
        return first is None
    return read_targets(trajectories, first.id, len(first.token_ids)).ids.shape[1] == k


def write_targets(trajectories: Path, id: str, targets: Targets) -> None:
    with atomic(_file(trajectories, id)) as partial:
        partial.write_bytes(save(vars(targets)))


def read_targets(trajectories: Path, id: str, length: int) -> Targets:
    """`length` is the number of the trajectory's token ids."""
    path = _file(trajectories, id)
    try:
        targets = Targets(**load(path.read_bytes()))
    except (FileNotFoundError, SafetensorError, TypeError) as error:
        raise UserError(
            f"This loss needs soft targets, and {path} cannot be read ({error}). Restore it. "
            "Samples that were written for cross-entropy have none."
        ) from None
    if len(targets.mask) != length or len(targets.ids) != targets.mask.sum():
        raise UserError(f"{path} does not belong to the trajectory {id} of {trajectories}.")
    return targets


def _file(trajectories: Path, id: str) -> Path:
    return targets_folder(trajectories) / f"{id}.safetensors"
