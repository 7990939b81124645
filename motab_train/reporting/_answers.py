"""A run's graded answers to its benchmarks."""

import json
import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from motab_train.errors import UserError, nearest
from motab_train.evaluation.named import _name_of

Answer = dict[str, Any]


def benchmark_name(entry: str) -> str:
    """The name of an entry as the recipe has it, where a built-in name stands for its file."""
    return _name_of(entry.removeprefix("toy:").replace("example:", "example_"))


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
