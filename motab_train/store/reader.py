"""Reads a run's folder without changing it, since the run may be in progress."""

import itertools
import json
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import msgspec

from motab_train.config import plain_yaml
from motab_train.config.settings import Recipe
from motab_train.errors import UserError, nearest
from motab_train.evaluation.benchmarks import name_of
from motab_train.store.metrics import Row, read_rows
from motab_train.store.run_dir import RunDir, RunInfo
from motab_train.store.trajectory import Trajectory, read_trajectories
from motab_train.utils.secrets import redact

Answer = dict[str, Any]


def benchmark_name(entry: str) -> str:
    """The name of an entry as the recipe has it, where a built-in name stands for its file."""
    return name_of(entry.removeprefix("toy:").replace("example:", "example_"))


def answer_files(run: Path) -> dict[str, dict[int, Path]]:
    """By benchmark, then by round. An evaluation that has not ended has only its ranks' files."""
    files: dict[str, dict[int, Path]] = defaultdict(dict)
    for path in run.glob("round_*/eval/*.jsonl"):
        round = path.parents[1].name.removeprefix("round_")
        if round.isdecimal() and not re.search(r"\.rank\d+$", path.stem):
            files[path.stem][int(round)] = path
    return {name: dict(sorted(rounds.items())) for name, rounds in sorted(files.items())}


def find_answers(run: Path, benchmark: str, round: int | None) -> tuple[str, int, Path]:
    """The benchmark's name, the round (by default its last) and their file."""
    if not (files := answer_files(run)):
        raise UserError(f"{run} has no finished evaluation. A run makes them for eval.benchmarks.")
    name = benchmark if benchmark in files else benchmark_name(benchmark)
    if name not in files:
        raise UserError(
            f"{run} has no answers to '{benchmark}', only to {', '.join(files)}. "
            + nearest(benchmark, files)
        )
    round = max(files[name]) if round is None else round
    if round not in files[name]:
        raise UserError(
            f"{run} has no answers to {name} in round {round!r}. Give one of these rounds, where 0 "
            f"is before training: {', '.join(map(str, files[name]))}."
        )
    return name, round, files[name][round]


def read_answers(path: Path) -> Iterator[Answer]:
    with path.open("rb") as lines:
        for number, line in enumerate(lines, 1):
            try:
                answer = json.loads(line)
            except ValueError:
                answer = None
            if not isinstance(answer, dict) or not {"id", "response", "correct"} <= answer.keys():
                raise UserError(f"{path}, line {number}, is not a graded answer. Restore the file.")
            yield answer


def responses(run: Path, benchmark: str, round: int | None = None) -> list[Answer]:
    return list(read_answers(find_answers(run, str(benchmark), round)[2]))


class Bin(msgspec.Struct, frozen=True):
    position: int
    tokens: int
    student_logprob: float
    teacher_logprob: float
    divergence: float


class Analysis(msgspec.Struct, frozen=True):
    student: str
    curves: dict[str, list[Bin]]


@dataclass(frozen=True)
class Run:
    name: str
    settings: dict[str, str]  # by dotted key
    rows: list[Row]
    trajectories: dict[int, Path]  # by round
    unfinished: list[int]  # rounds whose synthesis has begun but not ended
    complete: bool
    analysis: Analysis | None
    benchmarks: Sequence[str] = ()  # the entries of `eval.benchmarks`
    answers: dict[str, dict[int, Path]] = field(default_factory=dict)  # by benchmark and round
    info: RunInfo | None = None

    @property
    def method(self) -> str:
        return self.settings.get("method", Recipe().method)

    @property
    def revision_text(self) -> str:
        return self.settings.get("motab.revision_text", Recipe().motab.revision_text)

    def by_round(self, metric: str) -> dict[int, float]:
        return {int(row["round"]): row[metric] for row in self.rows if metric in row}


def open_runs(paths: Sequence[Path]) -> list[Run]:
    if not paths:
        raise UserError("Name at least one run's folder.")
    for path in paths:
        if not (path / "recipe.yaml").is_file():
            raise UserError(f"{path} is not a run: it has no recipe.yaml. Give a run's output_dir.")
    folders = list(dict.fromkeys(path.resolve() for path in paths))
    return [_open(folder, name) for folder, name in zip(folders, _names(folders), strict=True)]


def _names(folders: Sequence[Path]) -> list[str]:
    """As few of each path's last parts as tell the runs apart."""
    depth = 1
    while len({folder.parts[-depth:] for folder in folders}) < len(folders):
        depth += 1
    return [Path(*folder.parts[-depth:]).as_posix() for folder in folders]


def _open(folder: Path, name: str) -> Run:
    files = {
        int(number): path / "trajectories.jsonl"
        for path in folder.glob("round_*")
        if (number := path.name.removeprefix("round_")).isdecimal() and int(number) > 0
    }
    written = {round: path for round, path in sorted(files.items()) if path.is_file()}
    settings = _settings(folder / "recipe.yaml")
    return Run(
        name=name,
        settings={key: str(redact(value, key)) for key, value in settings.items()},
        rows=list(_rows(folder / "metrics.jsonl")),
        trajectories=written,
        unfinished=sorted(files.keys() - written.keys()),
        complete=(folder / "final").is_dir(),
        analysis=_analysis(folder / "analysis.json"),
        benchmarks=settings.get("eval.benchmarks", ()),
        answers=answer_files(folder),
        info=RunDir(folder).info(),
    )


def _settings(path: Path) -> dict[str, Any]:
    """Not checked against the schema: a run of another version still gets its report."""
    recipe = plain_yaml.parse(path.read_bytes(), str(path), typed=False)
    if not isinstance(recipe, dict):
        raise UserError(f"{path} is not a recipe. Give a run's output_dir.")
    return dict(_flatten(recipe, ""))


def _flatten(section: dict[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    for key, value in section.items():
        if isinstance(value, dict):
            yield from _flatten(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def _rows(path: Path) -> Iterator[Row]:
    if not path.exists():
        return
    with path.open("rb") as lines:
        for number, line in enumerate(lines, 1):
            try:
                row = json.loads(line)
            except ValueError:
                if not line.endswith(b"\n"):  # still being written
                    return
                row = None
            if not isinstance(row, dict):
                raise UserError(f"{path}, line {number}, is not a JSON object. Remove that line.")
            numbers = {key: value for key, value in row.items() if isinstance(value, int | float)}
            if "round" in numbers:
                yield numbers


def _analysis(path: Path) -> Analysis | None:
    if not path.exists():
        return None
    try:
        return msgspec.json.decode(path.read_bytes(), type=Analysis)
    except msgspec.DecodeError as error:
        raise UserError(
            f"{path} cannot be read ({error}). Delete it, or run `motab-train analyze` again."
        ) from None


@dataclass(frozen=True)
class RunResult:
    path: Path
    """The run's folder."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "path", Path(self.path))

    @property
    def metrics(self) -> list[Row]:
        """The rows of `metrics.jsonl`."""
        return read_rows(RunDir(self.path).metrics)

    def by_round(self, metric: str) -> dict[int, float]:
        """The last value in each round. Round 0 is before training."""
        return {int(row["round"]): row[metric] for row in self.metrics if metric in row}

    def trajectories(self, round: int | None = None) -> Iterator[Trajectory]:
        """Those of one round, or of all, read as they are needed."""
        run = RunDir(self.path)
        done = run.rounds_done()
        rounds = range(1, done + run.trajectories(done + 1).exists() + 1)
        if round is not None and round not in rounds:
            raise UserError(f"{self.path} has rounds 1 to {len(rounds)}, and no round {round}.")
        files = [run.trajectories(number) for number in rounds if round in (None, number)]
        return itertools.chain.from_iterable(map(read_trajectories, files))

    def responses(self, benchmark: str, round: int | None = None) -> list[dict[str, Any]]:
        """The graded answers of one round, by default the last. Round 0 is before training."""
        return responses(self.path, benchmark, round)
