"""Soft targets, in `targets/` beside the file of trajectories. docs/reference.md has the format.

Each process appends to a file of its own, and never to one of an earlier start. So a kill can tear
only a file's last record, whose trajectory was not yet written.
"""

import hashlib
import os
import struct
import threading
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from safetensors import SafetensorError
from safetensors.numpy import load, save

from motab_train.errors import UserError
from motab_train.store.trajectory import Trajectory, read_trajectories

_HEADER = struct.Struct("<16sQ")  # a record's key, and the length of the tensors that follow
_appending = threading.Lock()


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


def write_targets(trajectories: Path, writer: str, sample: Trajectory, targets: Targets) -> None:
    """`writer` names this process's file. The record is on the disk when this returns."""
    tensors = save(vars(targets))
    folder = targets_folder(trajectories)
    folder.mkdir(parents=True, exist_ok=True)
    with _appending, (folder / f"{writer}.targets").open("ab") as file:
        file.write(_HEADER.pack(_key(sample), len(tensors)) + tensors)
        file.flush()
        os.fsync(file.fileno())


class StoredTargets:
    """An index of a round's soft targets, as they are when it is made."""

    def __init__(self, trajectories: Path) -> None:
        self._trajectories = trajectories
        self._folder = targets_folder(trajectories)
        self._places = {
            key: (path, start, size)
            for path in sorted(self._folder.glob("*.targets"))
            for key, start, size in _records(path)
        }

    def are_whole(self, k: int | None = None) -> bool:
        """Whether each sample that is trained on has its own, with k tokens if that is given."""
        for sample in read_trajectories(self._trajectories):
            if not sample.loss_spans:
                continue
            if not (_key(sample) in self._places or self._own_file(sample).exists()):
                return False
            if k and self.read(sample).ids.shape[1] != k:
                return False
            k = None  # a round's have one width
        return True

    def read(self, sample: Trajectory) -> Targets:
        path, start, size = self._places.get(_key(sample), (self._own_file(sample), 0, -1))
        try:
            with path.open("rb") as file:
                file.seek(start)
                targets = Targets(**load(file.read(size)))
        except (FileNotFoundError, SafetensorError, TypeError) as error:
            cause = "they are missing" if isinstance(error, FileNotFoundError) else error
            raise UserError(
                f"This loss needs soft targets, and those of {sample.id} in {self._folder} cannot "
                f"be read ({cause}). Restore them. Samples for cross-entropy have none."
            ) from None
        if len(targets.mask) != len(sample.token_ids) or len(targets.ids) != targets.mask.sum():
            raise UserError(f"{path} does not belong to the trajectory {sample.id}.")
        return targets

    def _own_file(self, sample: Trajectory) -> Path:
        """Up to 0.3, each sample had one."""
        return self._folder / f"{sample.id}.safetensors"


def _key(sample: Trajectory) -> bytes:
    """With its tokens, since a trajectory that a kill interrupted may come out otherwise."""
    tokens = np.asarray(sample.token_ids, "<i4").tobytes()
    return hashlib.sha256(sample.id.encode() + b"\0" + tokens).digest()[:16]


def _records(path: Path) -> Iterator[tuple[bytes, int, int]]:
    """Each whole record's key, and where its tensors are."""
    end = path.stat().st_size
    with path.open("rb", buffering=0) as file:
        while len(header := file.read(_HEADER.size)) == _HEADER.size:
            key, size = _HEADER.unpack(header)
            start = file.tell()
            if start + size > end:
                return
            yield key, start, size
            file.seek(start + size)
