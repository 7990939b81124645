"""The layout of a run's folder, and the small files that say how far it has got."""

import fcntl
import logging
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, TypeVar

import msgspec

from motab_train.errors import UserError
from motab_train.store.metrics import read_rows
from motab_train.utils.files import write_text

log = logging.getLogger(__name__)
FORMAT = 1
# Under 1, only a row's first user message was read, and benchmarks ignored `data.prompt`.
# Under 2, some rows were read in part that are now refused or read whole.
# Under 3, lost backslashes stayed lost, and some damaged rows were read that are now refused.
# Several defaults were the paper's, and did not follow the data.
RULES = 4


class Change(msgspec.Struct, frozen=True):
    """Inputs that changed after the run had trained on them."""

    round: int
    step: int  # the optimiser steps before it
    what: list[str]


class Pause(msgspec.Struct, frozen=True):
    """Where a run failed or was forked. Until it trains on, some inputs may change."""

    step: int
    cause: Literal["diverged", "filtered", "forked"]
    message: str = ""


class RunInfo(msgspec.Struct, frozen=True, kw_only=True):
    """`run.json`, the run's record."""

    format: int = FORMAT
    date: str  # what chat templates are told, for the whole run
    wandb_id: str
    finished_rounds: int = 0  # how many it had trained when `final/` was written
    final_round: int | None = None  # the round that `final/` holds, if not the last of those
    ended: str = ""  # why it finished before its last round
    card: str = ""  # the digest of its model card as written, by which an edited one is known
    rules: int = 1  # how questions are read and benchmarks worded; see `RULES`
    inputs: dict[str, str] = {}  # the keys, and digests of the files, that the results rest on
    # `inputs` are the first stage's. These are the other stages', by their first rounds.
    later_stages: dict[int, dict[str, str]] = {}
    extended_after: list[int] = []  # the rounds that were its last until `rounds` was raised
    stage_digests: dict[int, str] = {}  # by a stage's last round: of all that decides its student
    scores: dict[str, tuple[str, str]] = {}  # for each benchmark: of its responses, and grading
    first_round: str = ""  # the digest of all that decides round 1's samples
    revisions: dict[str, str] = {}  # the hub's commit of each model and data set
    held_out: list[str] = []  # digests of the questions that `data.overlap` dropped
    changes: list[Change] = []
    parent: str | None = None  # the run from which it was forked
    restart: int = 0  # the round from whose student a fork began with a fresh optimiser
    # The round after which a fork's fresh optimiser warms up. It is later than `restart` if the
    # fork went on with its parent's adapter, whose base stayed the same.
    warm_up_after: int = 0
    pause: Pause | None = None

    @property
    def student_round(self) -> int:
        """The round that `final/` holds."""
        return self.finished_rounds if self.final_round is None else self.final_round

    def has_finished(self, rounds: int) -> bool:
        return bool(self.ended) or self.finished_rounds >= rounds

    @property
    def optimiser_began(self) -> int:
        """The round after which Adam was new. 0 unless a fork lacked its parent's."""
        return max(self.restart, self.warm_up_after)


class Position(msgspec.Struct, frozen=True, kw_only=True):
    """The next optimiser step: `step` of `batch` in `round`. Most rounds are one batch."""

    format: int = FORMAT
    round: int = 1
    batch: int = 0
    step: int = 0
    total_steps: int = 0


_Stored = TypeVar("_Stored", RunInfo, Position)


def _read(path: Path, kind: type[_Stored]) -> _Stored:
    try:
        record = msgspec.json.decode(path.read_bytes(), type=kind)
    except (msgspec.DecodeError, UnicodeDecodeError, FileNotFoundError) as error:
        raise UserError(f"{path} cannot be read ({error}). Use another output_dir.") from None
    if record.format > FORMAT:
        raise UserError(f"{path} has format {record.format}. Upgrade motab-train to read it.")
    return record


_Marked = TypeVar("_Marked")


def read_marker(path: Path, kind: type[_Marked], way_on: str) -> _Marked:
    """A small file of JSON, which may be a bare number."""
    try:
        return msgspec.json.decode(path.read_bytes(), type=kind)
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        raise UserError(f"{path} is damaged ({error}). {way_on}") from None


def read_clock(path: Path) -> float:
    return read_marker(path, float, "Delete it; it holds only the time that a phase took.")


@dataclass(frozen=True)
class RunDir:
    path: Path

    def round(self, number: int) -> Path:
        return self.path / f"round_{number:02d}"

    def trajectories(self, round: int) -> Path:
        return self.round(round) / "trajectories.jsonl"

    def attempts(self, round: int) -> Path:
        return self.round(round) / "attempts.jsonl"

    def no_question_mark(self, round: int) -> Path:
        """Says that `synthesis.pass_rate` left the round no question, which ends the run."""
        return self.round(round) / "no_question"

    def reused(self, round: int) -> Path:
        """The run's own links to a round of `synthesis.reuse`, which may then be deleted."""
        return self.path / "reused" / self.round(round).name

    def mix(self, first_round: int) -> Path:
        """`train.mix` as samples, for the stage that begins with that round."""
        return self.path / ("mix.jsonl" if first_round == 1 else f"mix_{first_round:02d}.jsonl")

    def student(self, round: int) -> Path:
        return self.round(round) / "student"

    def teacher(self, round: int) -> Path:
        """With `teacher.ema`, the teacher of that round."""
        return self.round(round) / "teacher"

    def responses(self, benchmark: str) -> dict[int, list[Path]]:
        """Each evaluated round's files for a benchmark: the finished one, or each rank's part."""
        files = {}
        for folder in sorted(self.path.glob("round_*/eval")):
            round = folder.parent.name.removeprefix("round_")
            if not round.isdecimal():  # a copy of the user's, such as round_01_old
                continue
            files[int(round)] = [
                file
                for file in sorted(folder.glob("*.jsonl"))
                if benchmark in (file.stem, file.stem.rpartition(".rank")[0])
            ]
        return files

    def log(self, name: str) -> Path:
        return self.path / "logs" / f"{name}.log"

    def checkpoint(self, total_steps: int) -> Path:
        return self.path / "checkpoints" / f"step_{total_steps:08d}"

    def checkpoints(self) -> list[Path]:
        """Oldest first. One that is being written or deleted has a hidden name."""
        return sorted((self.path / "checkpoints").glob("step_*"))

    def position(self) -> Position:
        saved = self.checkpoints()
        return _read(saved[-1] / "position.json", Position) if saved else Position()

    def rounds_done(self) -> int:
        done = 0
        while (self.round(done + 1) / "done").exists():
            done += 1
        return done

    def mark_done(self, at: Position) -> None:
        write_text(self.round(at.round) / "done", f"{at.total_steps}\n")

    def idle_mark(self, round: int) -> Path:
        return self.round(round) / "idle"

    def mark_idle(self, round: int) -> None:
        write_text(self.idle_mark(round), "motab.min_backtrack_rate stopped this round.\n")

    def steps_done(self, round: int) -> int:
        """The optimiser steps up to the end of a finished round."""
        mark = self.round(round) / "done"
        if mark.read_bytes().strip():
            return read_marker(mark, int, "Empty it, and the steps are counted from the metrics.")
        rows = [row for row in read_rows(self.metrics) if row.get("round", 0) <= round]
        return int(max([1, *(row.get("train/step", 0) for row in rows)]))

    def mix_mark(self, round: int) -> Path:
        return self.round(round) / "mixed.json"

    def mixed(self, round: int) -> list[tuple[int, int]]:
        """For each batch of the round, the number of its new samples and that of the user's."""
        path = self.mix_mark(round)
        if not path.exists():
            return []
        way_on = "Restore it. If you delete it, the round's part of train.mix will be used again."
        return read_marker(path, list[tuple[int, int]], way_on)

    def check_markers(self) -> None:
        """A run reads some of them only after hours of work."""
        for round in range(1, self.rounds_done() + 1):
            self.steps_done(round)
            self.mixed(round)
        for pattern in ("round_*/.*.seconds", "round_*/*/.*.seconds"):
            for clock in self.path.glob(pattern):
                read_clock(clock)

    def has_trained(self) -> bool:
        has_trained_final = self.has_final() and self.record().finished_rounds
        return bool(self.checkpoints() or self.rounds_done() or has_trained_final)

    def has_trained_in(self, round: int) -> bool:
        """Whether that round, or a later one, has taken an optimiser step."""
        if not self.has_trained():
            return False
        return (
            max(self.position().round, self.rounds_done(), self.record().finished_rounds) >= round
        )

    def has_final(self) -> bool:
        info = self.info()
        return bool(
            info and (info.finished_rounds or info.ended) and (self.path / "final").is_dir()
        )

    def kept_student(self, round: int) -> Path | None:
        """The student after a round, unless it has been deleted."""
        if self.student(round).is_dir():
            return self.student(round)
        info = self.info()
        if info and info.student_round == round and self.has_final():
            return self.path / "final"
        return None

    def has_results(self) -> bool:
        """Whether it has trained, or holds any trajectory or response outside `set_aside`."""
        files = [*self.path.glob("round_*/*.jsonl"), *self.path.glob("round_*/[!s]*/*.jsonl")]
        return self.has_trained() or any(file.stat().st_size for file in files)

    def info(self) -> RunInfo | None:
        path = self.path / "run.json"
        return _read(path, RunInfo) if path.exists() else None

    def record(self) -> RunInfo:
        """`info`, of a folder that is known to be a run."""
        return _read(self.path / "run.json", RunInfo)

    def update_info(self, **fields: object) -> None:
        self.write_info(msgspec.structs.replace(self.record(), **fields))

    def write_info(self, info: RunInfo) -> None:
        write_text(self.path / "run.json", msgspec.json.format(msgspec.json.encode(info)).decode())

    @property
    def metrics(self) -> Path:
        return self.path / "metrics.jsonl"

    @contextmanager
    def locked(self) -> Iterator[None]:
        """The kernel drops the lock when its holder dies, so none is ever stale."""
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            file = (self.path / ".lock").open("a")
        except (PermissionError, FileExistsError, NotADirectoryError) as error:
            raise UserError(
                f"output_dir: cannot write in {self.path} ({error.strerror})."
            ) from None
        with file:
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise UserError(
                    f"Another run is using {self.path}. Wait for it, or choose another output_dir."
                ) from None
            except OSError as error:
                log.warning("%s cannot be locked (%s): start only one run in it.", self.path, error)
            yield


def new_wandb_id() -> str:
    return uuid.uuid4().hex[:12]


def set_aside(parent: Path, paths: Iterable[Path]) -> Path | None:
    """Moves stale results to a new folder under `parent`, and returns that if any existed."""
    folder = parent / "set_aside" / uuid.uuid4().hex[:8]
    for path in filter(Path.exists, paths):
        folder.mkdir(parents=True, exist_ok=True)
        path.rename(folder / path.name)
    return folder if folder.exists() else None
