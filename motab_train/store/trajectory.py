"""A line of `trajectories.jsonl`. docs/reference.md describes each field."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal

import msgspec

from motab_train.errors import UserError

FORMAT = 1


class StepRecord(msgspec.Struct, frozen=True, kw_only=True):
    start: int | None
    end: int | None
    text: str
    value: float | None = None
    entropy: float | None = None
    boundary: float | None = None
    author: Literal["student", "teacher"] = "student"
    withdrawn: bool = False  # by the student's own revision
    revised: bool = False  # the student's own revision text follows this step


class Twin(msgspec.Struct, frozen=True):
    """The unstitched form of a stitched sample. Only the correction and its end are trained."""

    token_ids: list[int]
    loss_spans: list[tuple[int, int]]
    text: str  # after the prompt


class Trajectory(msgspec.Struct, frozen=True, kw_only=True):
    format: int = FORMAT
    id: str
    question_id: str
    round: int
    method: str
    question: str
    answer: str | None = None
    token_ids: list[int]
    prompt_length: int
    loss_spans: list[tuple[int, int]]
    text: str
    prompt: str = ""  # the student's user message: `data.prompt` with the question in it
    history: list[tuple[str, str]] = []  # the role and text of each message before that one
    reasoning_open: str = ""  # what the student's prompt ends with to open its reasoning
    teacher: str | None = None  # its name in `teachers`
    teacher_prompt: str | None
    steps: list[StepRecord]
    breach: int | None = None
    backtrack: int | None = None
    breach_cause: Literal["value", "answer"] | None = None
    after_breach: str | None = None  # the rest of an answer that was graded wrong
    correction: str | None = None
    finished: bool
    correct: bool | None = None  # the verdict on the sample's final answer, if it can be graded
    twin: Twin | None = None
    filtered: str | None = None  # why `loss_spans` is empty
    tokens: dict[str, int] = {}  # what the trajectory cost, by model and kind of work
    extra: dict[str, Any] = {}

    @property
    def trained_tokens(self) -> int:
        """Without those of its twin."""
        return sum(end - start for start, end in self.loss_spans)

    def forms(self) -> list["Trajectory"]:
        """What is trained on: itself and any twin, or nothing if it was filtered out."""
        if not self.loss_spans:
            return []
        if self.twin is None:
            return [self]
        return [self, msgspec.structs.replace(self, **msgspec.structs.asdict(self.twin), twin=None)]

    @property
    def breached_by_value(self) -> bool:
        """Lines without a `breach_cause` were written when there was no other cause."""
        return self.breach is not None and self.breach_cause != "answer"

    @property
    def relative_breach(self) -> float:
        """The student stops at its breach, so the correction stands in for the rest of its text."""
        written = sum(len(step.text) for step in self.steps[: self.breach])
        return written / max(1, written + len(self.correction or ""))


_decoder = msgspec.json.Decoder(Trajectory)


def trajectory_line(trajectory: Trajectory) -> bytes:
    return escaped_line(msgspec.json.encode(trajectory))


def escaped_line(line: bytes) -> bytes:
    for separator in "\x85\u2028\u2029":  # legal in JSON, but `str.splitlines` breaks at them
        line = line.replace(separator.encode(), b"\\u%04x" % ord(separator))
    return line


def parse_trajectory(line: bytes, where: str) -> Trajectory:
    try:
        trajectory = _decoder.decode(line)
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        raise UserError(f"{where} is not a trajectory: {error}. Restore the file.") from None
    if trajectory.format > FORMAT:
        raise UserError(f"{where} has format {trajectory.format}. Upgrade motab-train to read it.")
    return trajectory


def read_trajectories(path: Path) -> Iterator[Trajectory]:
    """One trajectory at a time: a round can hold many millions of tokens."""
    with path.open("rb") as lines:
        for number, line in enumerate(lines, 1):
            yield parse_trajectory(line, f"{path}, line {number},")
