"""Reads a run's folder. It writes nothing and caches nothing, since the run may be in progress."""

import itertools
import json
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypedDict, cast

from motab_train.config import plain_yaml
from motab_train.config.settings import Recipe
from motab_train.errors import UserError, nearest
from motab_train.evaluation.benchmarks import name_of
from motab_train.store.metrics import Row, read_rows
from motab_train.store.run_dir import RunDir
from motab_train.store.targets import StoredTargets, Targets
from motab_train.store.trajectory import Trajectory, parse_trajectory, read_trajectories
from motab_train.utils.secrets import redact

Rows = Sequence[Mapping[str, float]]

_RANKS_PART = re.compile(r"\.rank\d+$")
_ANSWER_FIELDS = {"id", "question_id", "response", "correct", "finished"}


class Answer(TypedDict):
    """The fields that are read from a line of `round_NN/eval/BENCHMARK.jsonl`."""

    id: str
    question_id: str
    question: str
    answer: str | None  # the reference
    response: str
    extracted: str | None  # what the grader took for the response's answer
    correct: bool
    finished: bool


@dataclass(frozen=True)
class RunResult:
    """A run's results, as they stand on disk. `train` and `open_run` return one."""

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
        rows = self.round_metrics()
        names = {name for row in rows for name in row}
        if names and metric not in names:
            hint = nearest(metric, names)
            raise UserError(f"{self.path} has no metric '{metric}' so far. {hint}")
        return by_round(rows, metric)

    def trajectories(self, round: int | None = None) -> Iterator[Trajectory]:
        """Those of one round, or of all, read as they are needed."""
        folder = RunDir(self.path)
        last = folder.rounds_done()
        if folder.trajectories(last + 1).exists():
            last += 1
        rounds = range(1, last + 1)
        if round is not None and round not in rounds:
            raise UserError(f"{self.path} has rounds 1 to {last}, and no round {round}.")
        files = [folder.trajectories(number) for number in rounds if round in (None, number)]
        return itertools.chain.from_iterable(map(read_trajectories, files))

    def soft_targets(self, round: int) -> Iterator[tuple[Trajectory, Targets]]:
        """Each of a round's trajectories that is trained on, with the teacher's distributions."""
        stored = StoredTargets(RunDir(self.path).trajectories(round))
        return ((one, stored.read(one)) for one in self.trajectories(round) if one.loss_spans)

    def responses(self, benchmark: str, round: int | None = None) -> list[Answer]:
        """The graded answers of one round, by default the last. Round 0 is before training."""
        _, _, path = self.find_answers(str(benchmark), round)
        return list(read_answers(path))

    # The methods below serve the verbs that read a run. The user docs do not promise them.

    def require_recipe(self) -> None:
        if not (self.path / "recipe.yaml").is_file():
            raise UserError(
                f"{self.path} is not a run: it has no recipe.yaml. Give a run's output_dir."
            )

    def settings(self) -> dict[str, str]:
        """The recipe's values by dotted key, as text in which secrets are hidden."""
        return {key: str(redact(value, key)) for key, value in self._recipe().items()}

    def benchmarks(self) -> list[str]:
        """The entries of `eval.benchmarks`."""
        return list(cast(Sequence[str], self._recipe().get("eval.benchmarks", ())))

    def stages(self) -> dict[int, str]:
        """Each stage's method, by its first round. Empty for a run of one stage."""
        info = RunDir(self.path).info()
        if not (info and info.later_stages):
            return {}
        inputs = {1: info.inputs, **info.later_stages}
        return {round: json.loads(keys["method"]) for round, keys in inputs.items()}

    def revision_text(self, round: int) -> str:
        info = RunDir(self.path).info()
        begun = (
            [keys for first, keys in info.later_stages.items() if first <= round] if info else []
        )
        if begun:
            return str(json.loads(begun[-1]["motab.revision_text"]))
        if info and info.later_stages:
            return str(json.loads(info.inputs["motab.revision_text"]))
        return self.settings().get("motab.revision_text", Recipe().motab.revision_text)

    def round_metrics(self) -> list[Row]:
        """The numbers in each row that belongs to a round. The rows of a lone `eval` do not."""
        rows = [
            {name: value for name, value in row.items() if isinstance(value, int | float)}
            for row in self.metrics
        ]
        return [row for row in rows if "round" in row]

    def rounds_begun(self) -> list[int]:
        """From 1, since round 0 is only an evaluation."""
        numbers = (path.name.removeprefix("round_") for path in self.path.glob("round_*"))
        return sorted({int(number) for number in numbers if number.isdecimal()} - {0})

    def trajectory_files(self) -> dict[int, Path]:
        """By round. A round's file appears only once its synthesis has ended."""
        folder = RunDir(self.path)
        files = {round: folder.trajectories(round) for round in self.rounds_begun()}
        return {round: path for round, path in files.items() if path.is_file()}

    def rounds_with_trajectories(self) -> list[int]:
        """Including a round whose synthesis is under way."""
        return [round for round in self.rounds_begun() if self._files_so_far(round)]

    def trajectories_so_far(self, round: int) -> Iterator[Trajectory]:
        """Also reads a round whose synthesis is under way."""
        seen = set()
        for path in self._files_so_far(round):
            is_growing = bool(_RANKS_PART.search(path.stem))  # any other file appears whole
            with path.open("rb") as lines:
                for number, line in enumerate(lines, 1):
                    if is_growing and not line.endswith(b"\n"):
                        continue
                    trajectory = parse_trajectory(line, f"{path}, line {number},")
                    if trajectory.id not in seen:  # a merged file and its parts overlap briefly
                        seen.add(trajectory.id)
                        yield trajectory

    def require_all_trajectories(self, round: int, found: int) -> None:
        """A finished file that was cut between two lines shows only in its count."""
        written = by_round(self.round_metrics(), "synthesis/trajectories").get(round, 0)
        path = RunDir(self.path).trajectories(round)
        if path.exists() and found < written:
            raise UserError(
                f"{path} has {found:,} of the round's {written:,.0f} trajectories. Restore it."
            )

    def answer_files(self) -> dict[str, dict[int, Path]]:
        """By benchmark, then by round. An unfinished evaluation has only its ranks' files."""
        files: dict[str, dict[int, Path]] = defaultdict(dict)
        for path in self.path.glob("round_*/eval/*.jsonl"):
            round = path.parents[1].name.removeprefix("round_")
            if round.isdecimal() and not _RANKS_PART.search(path.stem):
                files[path.stem][int(round)] = path
        return {name: dict(sorted(rounds.items())) for name, rounds in sorted(files.items())}

    def find_answers(self, benchmark: str, round: int | None) -> tuple[str, int, Path]:
        """The benchmark's name, the round (by default its last) and their file."""
        files = self.answer_files()
        if not files:
            raise UserError(
                f"{self.path} has no finished evaluation. A run makes them for eval.benchmarks."
            )
        name = benchmark if benchmark in files else benchmark_name(benchmark)
        if name not in files:
            raise UserError(
                f"{self.path} has no answers to '{benchmark}', only to {', '.join(files)}. "
                + nearest(benchmark, files)
            )
        if round is None:
            round = max(files[name])
        if round not in files[name]:
            raise UserError(
                f"{self.path} has no answers to {name} in round {round!r}. Give one of these "
                f"rounds, where 0 is before training: {', '.join(map(str, files[name]))}."
            )
        return name, round, files[name][round]

    def _recipe(self) -> dict[str, object]:
        """By dotted key. It is not validated, so that a run of another version can be read."""
        self.require_recipe()
        path = self.path / "recipe.yaml"
        recipe = plain_yaml.parse(path.read_bytes(), str(path), typed=False)
        if not isinstance(recipe, dict):
            raise UserError(f"{path} is not a recipe. Give a run's output_dir.")
        return dict(_flatten(recipe, ""))

    def _files_so_far(self, round: int) -> list[Path]:
        """The round's file, or until that exists, the parts that will be merged into it."""
        merged = RunDir(self.path).trajectories(round)
        if merged.exists():
            return [merged]
        parts = set(merged.parent.glob("*.jsonl")) - set(merged.parent.glob("attempts*"))
        return sorted(part for part in parts if part.stat().st_size)


def by_round(rows: Rows, metric: str) -> dict[int, float]:
    """The metric's last value in each round."""
    return {int(row["round"]): row[metric] for row in rows if metric in row}


def benchmark_name(entry: str) -> str:
    """The name under which an entry of `eval.benchmarks` appears in the metrics."""
    return name_of(entry.removeprefix("toy:").replace("example:", "example_"))


def read_answers(path: Path) -> Iterator[Answer]:
    with path.open("rb") as lines:
        for number, line in enumerate(lines, 1):
            try:
                answer = json.loads(line)
            except ValueError:
                answer = None
            if not isinstance(answer, dict) or not answer.keys() >= _ANSWER_FIELDS:
                raise UserError(f"{path}, line {number}, is not a graded answer. Restore the file.")
            yield cast(Answer, answer)


def _flatten(section: Mapping[str, object], prefix: str) -> Iterator[tuple[str, object]]:
    for key, value in section.items():
        if isinstance(value, dict):
            yield from _flatten(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value
