"""Soft targets: from the teacher's rows, as it scored and wrote, to positions in a sample."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from difflib import SequenceMatcher
from itertools import accumulate

import numpy as np

from motab_train.engines.backend import TopTokens
from motab_train.errors import RunError
from motab_train.methods.protocols import Sample, ScoredStep, Step, token_ids
from motab_train.store.targets import Targets
from motab_train.store.trajectory import Trajectory

END = -1  # stands for whichever token ends the turn
_ENTRY = np.dtype([("id", "<i4"), ("logprob", "<f4")])


@dataclass(frozen=True)
class Rows:
    """Some tokens in the teacher's own ids, and the distribution that predicted each."""

    tokens: Sequence[int]
    top: np.ndarray  # of `_ENTRY`, [len(tokens), k]

    @classmethod
    def of(cls, tokens: Sequence[int], top: TopTokens | None) -> "Rows":
        if top is None:
            raise RunError("The teacher was asked for soft targets, and gave none.")
        entries = np.empty(len(top.ids) // 4, _ENTRY)
        entries["id"] = np.frombuffer(top.ids, "<i4")
        entries["logprob"] = np.frombuffer(top.logprobs, "<f4")
        if np.isnan(entries["logprob"]).any():
            raise RunError("The teacher gave a score that is not finite. Check its weights.")
        return cls(tokens, entries.reshape(len(tokens), -1))

    @classmethod
    def joined(cls, parts: Sequence["Rows"]) -> "Rows":
        tokens = [token for part in parts for token in part.tokens]
        return cls(tokens, np.concatenate([part.top for part in parts]))

    def __getitem__(self, span: slice) -> "Rows":
        return Rows(self.tokens[span], self.top[span])


@dataclass(frozen=True)
class Written:
    """What the teacher wrote to follow some ids of the sample."""

    start: int
    before: int  # the hash of those ids
    ids: Sequence[int]  # as the student has them
    rows: Rows

    @classmethod
    def after(cls, before: Sequence[int], ids: Sequence[int], rows: Rows) -> "Written":
        return cls(len(before), hash(tuple(before)), ids, rows)


class Placement:
    """The targets of one sample's response, which ends with `END` if its turn has ended."""

    def __init__(self, response: Sequence[int], trained: np.ndarray, k: int) -> None:
        self.response = list(response)
        self.trained = trained.copy()
        self.top = np.zeros((len(response), k), _ENTRY)
        self.known = np.zeros(len(response), bool)  # whether a position has its row

    @classmethod
    def of(cls, trajectory: Trajectory, k: int) -> "Placement":
        prompt = trajectory.prompt_length
        ids = trajectory.token_ids[prompt:]
        trained = np.zeros(len(trajectory.token_ids), bool)
        for start, end in trajectory.loss_spans:
            trained[start:end] = True
        return cls([*ids[:-1], END] if trajectory.finished else ids, trained[prompt:], k)

    def place_sample(self, sample: Sample, written: Sequence[Written], revision: list[int]) -> None:
        """Each token gets the row of the context in which the teacher scored or wrote it."""
        steps = sample.steps[: sample.kept]
        tail = len(token_ids(steps)[: sample.kept_tokens])  # where `sample.tail` begins
        for start, step in zip(_starts(steps), steps, strict=False):
            end = start + len(step.ids)
            if isinstance(step, ScoredStep) and isinstance(step.targets, Rows):
                ids = list(step.ids[: max(0, tail - start)])
                if end == tail and sample.breach is None:  # not where a correction follows
                    ids.append(END)
                self.place(start, ids, step.targets)
            revision_end = min(tail, start + len(token_ids([step])))
            self.trained[end:revision_end] = False  # the student's own revision has no target
        for part in written:
            if hash(tuple(self.response[: part.start])) == part.before:
                self.place(part.start, part.ids, part.rows)
        # Nor has the revision text of a stitch, unless the teacher wrote it.
        stitched = slice(tail, tail + len(revision))
        if sample.breach and self.response[stitched] == revision[: len(self.response) - tail]:
            by_teacher = any(part.start == tail for part in written)
            self.trained[stitched] &= by_teacher

    def place(self, start: int, ids: Sequence[int], rows: Rows) -> None:
        """As far as the response goes on with `ids` from `start`."""
        shared = _common(ids, self.response[start : start + len(ids)])
        for own, theirs, matching in _matches(list(ids), list(rows.tokens)):
            size = min(matching, shared - own)
            if size > 0:
                self.top[start + own : start + own + size] = rows.top[theirs : theirs + size]
                self.known[start + own : start + own + size] = True

    def fill(self, start: int, rows: Rows) -> None:
        """Only the positions that have no row yet."""
        span = slice(start, start + len(rows.tokens))
        self.top[span][~self.known[span]] = rows.top[~self.known[span]]
        self.known[span] = True

    def missing(self) -> np.ndarray:
        return np.flatnonzero(self.trained & ~self.known)

    def targets(self, prompt_length: int) -> Targets:
        mask = self.trained & self.known
        top = self.top[mask]
        whole = np.concatenate([np.zeros(prompt_length, bool), mask])
        return Targets(whole, top["id"].copy(), top["logprob"].copy())


def _starts(steps: Sequence[Step]) -> Iterator[int]:
    return accumulate((len(token_ids([step])) for step in steps), initial=0)


def _common(a: Sequence[int], b: Sequence[int]) -> int:
    """The length of their common beginning."""
    unequal = (n for n, (x, y) in enumerate(zip(a, b, strict=False)) if x != y)
    return next(unequal, min(len(a), len(b)))


def _matches(own: list[int], theirs: list[int]) -> list[tuple[int, int, int]]:
    """Runs of equal tokens. The two differ where the models mark their reasoning differently."""
    same = _common(own, theirs)
    if same == min(len(own), len(theirs)):
        return [(0, 0, same)]
    rest = SequenceMatcher(None, own[same:], theirs[same:]).get_matching_blocks()
    return [(0, 0, same), *((same + a, same + b, size) for a, b, size in rest)]
