"""A round's samples, read from disk as they are needed, and the tensors of one forward pass."""

import json
from array import array
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Self

import numpy as np
import torch

from motab_train.config.settings import Recipe
from motab_train.errors import UserError
from motab_train.store.migrations import targets_in_extra
from motab_train.store.run_dir import Position, RunDir
from motab_train.store.targets import StoredTargets, Targets
from motab_train.store.trajectory import Trajectory, parse_trajectory
from motab_train.utils.files import write_text

_Spans = Sequence[tuple[int, int]]


class SampleFile:
    """An index of the samples that have something to train on. Their tokens stay on disk."""

    def __init__(self, path: Path, max_length: int) -> None:
        self.path = path
        self.filtered: Counter[str] = Counter()  # the samples left out, by reason
        self._max_length = max_length
        # Each of these has an entry for each sample.
        self.lengths = array("q")
        self.trained = array("q")  # how many of its tokens are trained on
        self._offsets = array("q")
        self._forms = array("b")  # its index in `Trajectory.forms`
        self._origins: list[_Origin] = []
        self.add(path)

    def add(
        self, path: Path, copies_of: Callable[[int], int] = lambda line: 1, is_mix: bool = False
    ) -> None:
        """Indexes a file. `copies_of` says how often to take each line, counting lines from 0."""
        origin = _Origin(path, is_mix)
        end = 0
        with path.open("rb") as lines:
            for number, line in enumerate(lines, 1):
                offset = end
                end += len(line)
                copies = copies_of(number - 1)
                if not copies:
                    continue
                sample = parse_trajectory(line, f"{path}, line {number},")
                if not sample.loss_spans:
                    self.filtered[sample.filtered or "empty loss_spans"] += 1
                for index, form in enumerate(sample.forms()):
                    self._check(form, f"{path}, line {number}")
                    for _ in range(copies):
                        self.lengths.append(len(form.token_ids))
                        self.trained.append(form.trained_tokens)
                        self._offsets.append(offset)
                        self._forms.append(index)
                        self._origins.append(origin)

    def _check(self, sample: Trajectory, where: str) -> None:
        length = len(sample.token_ids)
        spans_fit = all(0 < start < stop <= length for start, stop in sample.loss_spans)
        if length > self._max_length or not spans_fit:
            raise UserError(
                f"{where}: the sample is longer than max_length, or its loss_spans lie outside it."
            )

    def read(self, indices: Sequence[int]) -> list[Trajectory]:
        return [self._record(index).forms()[self._forms[index]] for index in indices]

    def batch(self, indices: Sequence[int], loss: str, device: torch.device) -> "Batch":
        """These samples as tensors, with any soft targets that the loss of this name needs."""
        samples, targets = [], []
        for index in indices:
            record = self._record(index)
            sample = record.forms()[self._forms[index]]
            own = self._origins[index].targets(record, loss)
            if own and sample is not record:
                own = own.of_twin(len(sample.token_ids), sample.trained_tokens)
            samples.append(sample)
            targets.append(own)
        return Batch.of_samples(samples, device, targets)

    def _record(self, index: int) -> Trajectory:
        path = self._origins[index].path
        with path.open("rb") as file:
            file.seek(self._offsets[index])
            return parse_trajectory(file.readline(), str(path))


@dataclass(frozen=True)
class _Origin:
    """The file that a sample came from, beside which its soft targets are stored."""

    path: Path
    is_mix: bool  # the user's own samples, which no teacher has seen

    def targets(self, sample: Trajectory, loss: str) -> Targets | None:
        if self.is_mix:
            return None
        in_extra = targets_in_extra(sample, loss)
        if in_extra:
            return in_extra
        if loss == "cross_entropy":
            return None
        return self._stored.read(sample)

    @cached_property
    def _stored(self) -> StoredTargets:
        return StoredTargets(self.path)


@dataclass(frozen=True)
class Batch:
    """The samples of one forward pass, end to end and without padding."""

    ids: torch.Tensor
    lengths: list[int]
    rows: torch.Tensor
    """The positions whose next token is trained on."""
    top_ids: torch.Tensor | None = None
    top_logprobs: torch.Tensor | None = None
    """The teacher's likeliest tokens for each of `rows`. All -inf where there is no soft target."""

    @property
    def targets(self) -> torch.Tensor:
        return self.ids[self.rows + 1]

    @classmethod
    def of_samples(
        cls,
        samples: Sequence[Trajectory],
        device: torch.device,
        targets: Sequence[Targets | None] = (),
    ) -> Self:
        sequences = [sample.token_ids for sample in samples]
        spans = [sample.loss_spans for sample in samples]
        return cls._build(sequences, spans, targets, device)

    @classmethod
    def of_sequences(cls, sequences: Sequence[Sequence[int]], device: torch.device) -> Self:
        """Every token but each sequence's first is a target."""
        spans = [[(1, len(ids))] for ids in sequences]
        return cls._build(sequences, spans, [], device)

    @classmethod
    def _build(
        cls,
        sequences: Sequence[Sequence[int]],
        spans: Sequence[_Spans],
        targets: Sequence[Targets | None],
        device: torch.device,
    ) -> Self:
        def on_device(values: np.ndarray) -> torch.Tensor:
            return torch.from_numpy(values).to(device)

        lengths = [len(sequence) for sequence in sequences]
        trained = _trained_positions(spans, lengths)
        ids = on_device(np.concatenate([np.asarray(each, np.int64) for each in sequences]))
        rows = on_device(trained - 1)
        top_k = max((own.ids.shape[1] for own in targets if own), default=0)
        if not top_k:
            return cls(ids, lengths, rows)
        top_ids, top_logprobs = _top_tokens(targets, lengths, top_k)
        return cls(
            ids, lengths, rows, on_device(top_ids[trained]), on_device(top_logprobs[trained])
        )


def _trained_positions(spans: Sequence[_Spans], lengths: list[int]) -> np.ndarray:
    """Where the trained tokens are, once the samples are laid end to end."""
    positions = []
    offset = 0
    for own_spans, length in zip(spans, lengths, strict=True):
        for start, stop in own_spans:
            positions.append(np.arange(offset + start, offset + stop))
        offset += length
    return np.concatenate(positions)


def _top_tokens(
    targets: Sequence[Targets | None], lengths: list[int], top_k: int
) -> tuple[np.ndarray, np.ndarray]:
    """Ids and log-probabilities, with a row for every token of the samples."""
    ids = np.zeros((sum(lengths), top_k), np.int64)
    logprobs = np.full(ids.shape, -np.inf, np.float32)
    offset = 0
    for own, length in zip(targets, lengths, strict=True):
        if own:
            positions = offset + np.flatnonzero(own.mask)
            width = own.ids.shape[1]
            ids[positions, :width] = own.ids
            logprobs[positions, :width] = own.logprobs
        offset += length
    return ids, logprobs


def add_replayed(
    samples: SampleFile, recipe: Recipe, run: RunDir, at: Position, batches: int
) -> None:
    """`train.replay`: adds earlier rounds' samples, divided among this round's batches."""
    first_round = max(1, at.round - recipe.train.replay)
    for round in range(first_round, at.round):
        path = _existing(run.trajectories(round), "train.replay")
        samples.add(path, copies_of=lambda line: int(line % batches == at.batch))


def take_mixed(new_samples: int, recipe: Recipe, run: RunDir, at: Position) -> tuple[range, int]:
    """`train.mix`: the lines of the user's file for this batch, and the round's count so far.

    Each round's folder records what it took, so the place in the file survives a resume, a fork
    and a changed share.
    """
    taken_by_earlier_rounds = 0
    for earlier_round in range(1, at.round):
        taken_by_earlier_rounds += sum(taken for _, taken in run.mixed(earlier_round))

    earlier_batches = run.mixed(at.round)[: at.batch]
    new_in_round = new_samples + sum(new for new, _ in earlier_batches)
    taken_before = sum(taken for _, taken in earlier_batches)
    taken_after = max(taken_before, round(recipe.train.mix.share * new_in_round))

    record = [*earlier_batches, [new_samples, taken_after - taken_before]]
    write_text(run.mix_mark(at.round), json.dumps(record) + "\n")
    lines = range(taken_by_earlier_rounds + taken_before, taken_by_earlier_rounds + taken_after)
    return lines, taken_after


def add_mixed(samples: SampleFile, mix: Path, lines: range) -> None:
    """Adds these lines of the user's file, which begins again after its last."""
    path = _existing(mix, "train.mix")
    with path.open("rb") as file:
        size = sum(1 for _ in file)

    def copies_of(line: int) -> int:
        first = (line - lines.start) % size
        return len(lines[first::size])

    samples.add(path, copies_of, is_mix=True)


def _existing(path: Path, key: str) -> Path:
    if not path.exists():
        raise UserError(f"{key} needs {path}, which is missing. Restore it.")
    return path
