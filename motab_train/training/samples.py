"""A round's samples, read from disk as they are needed, and the tensors of one forward pass."""

from array import array
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

from motab_train.errors import UserError
from motab_train.store import top_tokens
from motab_train.store.trajectory import Trajectory, parse_trajectory


class SampleFile:
    """Holds three numbers for each sample that has something to train on."""

    def __init__(self, path: Path, max_length: int) -> None:
        self.path = path
        self.offsets, self.lengths, self.trained = array("q"), array("q"), array("q")
        self.filtered: Counter[str] = Counter()
        offset = 0
        with path.open("rb") as lines:
            for number, line in enumerate(lines, 1):
                sample = parse_trajectory(line, f"{path}, line {number},")
                length = len(sample.token_ids)
                if length > max_length or any(
                    not 0 < a < b <= length for a, b in sample.loss_spans
                ):
                    raise UserError(
                        f"{path}, line {number}: the sample is longer than max_length, or its "
                        "loss_spans lie outside it."
                    )
                if sample.loss_spans:
                    self.offsets.append(offset)
                    self.lengths.append(length)
                    self.trained.append(sample.trained_tokens)
                else:
                    self.filtered[sample.filtered or "empty loss_spans"] += 1
                offset += len(line)

    def read(self, indices: Sequence[int]) -> list[Trajectory]:
        samples = []
        with self.path.open("rb") as file:
            for index in indices:
                file.seek(self.offsets[index])
                samples.append(parse_trajectory(file.readline(), str(self.path)))
        return samples


@dataclass(frozen=True)
class Batch:
    """Samples end to end, without padding. Only `rows` predict a trained token."""

    ids: torch.Tensor
    lengths: list[int]
    rows: torch.Tensor
    top_ids: torch.Tensor | None = None
    top_logprobs: torch.Tensor | None = None

    @property
    def targets(self) -> torch.Tensor:
        return self.ids[self.rows + 1]

    @classmethod
    def of_sequences(cls, sequences: Sequence[Sequence[int]], device: torch.device) -> "Batch":
        """Every token but each sequence's first is a target."""
        return cls._build(sequences, [[(1, len(ids))] for ids in sequences], [], device)

    @classmethod
    def of_samples(cls, samples: Sequence[Trajectory], device: torch.device) -> "Batch":
        decoded = [top_tokens.decode(sample.extra, sample.trained_tokens) for sample in samples]
        tops = [top for top in decoded if top is not None]
        if 0 < len(tops) < len(samples):
            raise UserError("Either every sample of a round carries top tokens, or none does.")
        spans = [sample.loss_spans for sample in samples]
        return cls._build([sample.token_ids for sample in samples], spans, tops, device)

    @classmethod
    def _build(
        cls,
        sequences: Sequence[Sequence[int]],
        spans: Sequence[Sequence[tuple[int, int]]],
        tops: Sequence[tuple[np.ndarray, np.ndarray]],
        device: torch.device,
    ) -> "Batch":
        def joined(arrays: Sequence[np.ndarray]) -> torch.Tensor:
            return torch.from_numpy(np.concatenate(arrays)).to(device)

        lengths = [len(ids) for ids in sequences]
        starts = np.cumsum([0, *lengths[:-1]])
        rows = [
            np.arange(start + a - 1, start + b - 1)
            for start, own in zip(starts, spans, strict=True)
            for a, b in own
        ]
        return cls(
            ids=joined([np.asarray(ids, dtype=np.int64) for ids in sequences]),
            lengths=lengths,
            rows=joined(rows),
            top_ids=joined([ids for ids, _ in tops]).long() if tops else None,
            top_logprobs=joined([logprobs for _, logprobs in tops]) if tops else None,
        )
