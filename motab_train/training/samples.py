"""A round's samples, read from disk as they are needed, and the tensors of one forward pass."""

import json
from array import array
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

from motab_train.config.settings import Recipe
from motab_train.errors import UserError
from motab_train.store.migrations import targets_in_extra
from motab_train.store.run_dir import Position, RunDir
from motab_train.store.targets import Targets, read_targets
from motab_train.store.trajectory import Trajectory, parse_trajectory
from motab_train.utils.files import write_text


class SampleFile:
    """Holds four numbers for each sample that has something to train on."""

    def __init__(self, path: Path, max_length: int) -> None:
        self.path, self._max_length = path, max_length
        self.offsets, self.lengths, self.trained = array("q"), array("q"), array("q")
        self.filtered: Counter[str] = Counter()
        self._sources: list[_Source] = []  # of each sample
        self._add(path)

    def _add(
        self, path: Path, times: Callable[[int], int] = lambda line: 1, mix: bool = False
    ) -> None:
        """Takes each line of another file, counted from 0, as many `times` as that says."""
        source, end = _Source(path, mix), 0
        with path.open("rb") as lines:
            for number, line in enumerate(lines, 1):
                offset, end = end, end + len(line)
                if not (copies := times(number - 1)):
                    continue
                sample = parse_trajectory(line, f"{path}, line {number},")
                length = len(sample.token_ids)
                if length > self._max_length or any(
                    not 0 < a < b <= length for a, b in sample.loss_spans
                ):
                    raise UserError(
                        f"{path}, line {number}: the sample is longer than max_length, or its "
                        "loss_spans lie outside it."
                    )
                if not sample.loss_spans:
                    self.filtered[sample.filtered or "empty loss_spans"] += 1
                    continue
                self.offsets.extend([offset] * copies)
                self.lengths.extend([length] * copies)
                self.trained.extend([sample.trained_tokens] * copies)
                self._sources += [source] * copies

    def read(self, indices: Sequence[int]) -> list[Trajectory]:
        samples = []
        for index in indices:
            with (path := self._sources[index].path).open("rb") as file:
                file.seek(self.offsets[index])
                samples.append(parse_trajectory(file.readline(), str(path)))
        return samples

    def _batch(self, indices: Sequence[int], loss: str, device: torch.device) -> "Batch":
        """With the targets that the loss of this name needs."""
        samples = self.read(indices)
        pairs = zip(indices, samples, strict=True)
        return Batch.of_samples(
            samples, device, [self._sources[i].targets(s, loss) for i, s in pairs]
        )


@dataclass
class _Source:
    path: Path
    mix: bool  # the user's own samples, which no teacher has seen

    def targets(self, sample: Trajectory, loss: str) -> Targets | None:
        if self.mix:
            return None
        in_extra = targets_in_extra(sample, loss)
        if in_extra or loss == "cross_entropy":
            return in_extra
        return read_targets(self.path, sample.id, len(sample.token_ids))


@dataclass(frozen=True)
class Batch:
    """Samples end to end, without padding. Only `rows` predict a trained token."""

    ids: torch.Tensor
    lengths: list[int]
    rows: torch.Tensor
    top_ids: torch.Tensor | None = None
    top_logprobs: torch.Tensor | None = None
    """For each of `rows`. A token without a soft target has nothing but -inf."""

    @property
    def targets(self) -> torch.Tensor:
        return self.ids[self.rows + 1]

    @classmethod
    def of_sequences(cls, sequences: Sequence[Sequence[int]], device: torch.device) -> "Batch":
        """Every token but each sequence's first is a target."""
        return cls._build(sequences, [[(1, len(ids))] for ids in sequences], [], device)

    @classmethod
    def of_samples(
        cls,
        samples: Sequence[Trajectory],
        device: torch.device,
        targets: Sequence[Targets | None] = (),
    ) -> "Batch":
        spans = [sample.loss_spans for sample in samples]
        return cls._build([sample.token_ids for sample in samples], spans, targets, device)

    @classmethod
    def _build(
        cls,
        sequences: Sequence[Sequence[int]],
        spans: Sequence[Sequence[tuple[int, int]]],
        targets: Sequence[Targets | None],
        device: torch.device,
    ) -> "Batch":
        lengths = [len(ids) for ids in sequences]
        starts = np.cumsum([0, *lengths[:-1]])
        trained = np.concatenate(
            [
                np.arange(start + a, start + b)
                for start, own in zip(starts, spans, strict=True)
                for a, b in own
            ]
        )
        arrays = [np.concatenate([np.asarray(ids, np.int64) for ids in sequences]), trained - 1]
        if width := max((own.ids.shape[1] for own in targets if own), default=0):
            top_ids = np.zeros((sum(lengths), width), np.int64)
            top_logprobs = np.full(top_ids.shape, -np.inf, np.float32)
            for start, own in zip(starts, targets, strict=True):
                if own:
                    where = start + np.flatnonzero(own.mask), slice(own.ids.shape[1])
                    top_ids[where], top_logprobs[where] = own.ids, own.logprobs
            arrays += [top_ids[trained], top_logprobs[trained]]
        ids, rows, *top = (torch.from_numpy(array).to(device) for array in arrays)
        return cls(ids, lengths, rows, *top)


def add_replayed(
    samples: SampleFile, recipe: Recipe, run: RunDir, at: Position, batches: int
) -> None:
    """A round of several batches deals the earlier samples out among them."""
    for round in range(max(1, at.round - recipe.train.replay), at.round):
        path = _existing(run.trajectories(round), "train.replay")
        samples._add(path, times=lambda line: line % batches == at.batch)


def take_mixed(own: int, recipe: Recipe, run: RunDir, at: Position) -> tuple[range, int]:
    """The lines of the user's file for this batch, and how many the round has then taken.

    Each round's folder records what it took, so the place in the file survives a resume, a fork
    and a changed share.
    """
    first = sum(taken for n in range(1, at.round) for _, taken in _record(run, n))
    earlier = _record(run, at.round)[: at.batch]
    before = sum(taken for _, taken in earlier)
    total = max(before, round(recipe.train.mix.share * (own + sum(n for n, _ in earlier))))
    write_text(_record_path(run, at.round), json.dumps([*earlier, [own, total - before]]) + "\n")
    return range(first + before, first + total), total


def add_mixed(samples: SampleFile, run: RunDir, lines: range) -> None:
    """After its last line, the file begins again."""
    path = _existing(run.path / "mix.jsonl", "train.mix")
    with path.open("rb") as file:
        size = sum(1 for _ in file)
    samples._add(path, times=lambda line: len(lines[(line - lines.start) % size :: size]), mix=True)


def _record_path(run: RunDir, round: int) -> Path:
    return run.round(round) / "mixed.json"


def _record(run: RunDir, round: int) -> list[list[int]]:
    """For each batch, the numbers of its own samples and of the user's."""
    path = _record_path(run, round)
    return json.loads(path.read_bytes()) if path.exists() else []


def _existing(path: Path, key: str) -> Path:
    if not path.exists():
        raise UserError(f"{key} needs {path}, which is missing. Restore it.")
    return path
