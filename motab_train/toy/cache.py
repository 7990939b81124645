"""Builds the toy questions and models on first use, and finds them afterwards."""

import fcntl
import json
import logging
import os
from collections.abc import Iterator, Mapping
from itertools import islice
from pathlib import Path

from motab_train.errors import UserError, nearest
from motab_train.toy import doors, maze, word_problems
from motab_train.toy.task import Split, numbered, problems
from motab_train.utils.files import atomic

logger = logging.getLogger(__name__)

# Raise this with any change to the task, the tokenizer or the pretraining.
_VERSION = 1
_ENTRIES = {
    "toy:teacher": "teacher",
    "toy:student": "student",
    "toy:train": "train.jsonl",
    "toy:test": "test.jsonl",
    "toy:two_tasks": "two_tasks.jsonl",
    "toy:maze_teacher": "maze_teacher",
    "toy:maze_student": "maze_student",
    **{f"toy:doors_{model}": f"doors_{model}" for model in doors.MODELS},
    **{
        f"toy:{task}_{split}": f"{task}_{split}.jsonl"
        for task in ("maze", "words", "doors")
        for split in ("train", "validation", "test")
    },
}
_TRAIN_CHAINS = 4000
_TEST_CHAINS = 500

_Row = Mapping[str, object]


def cache_folder() -> Path:
    shared = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache")
    root = Path(os.environ.get("MOTAB_CACHE") or shared / "motab-train")
    return root.expanduser().absolute() / f"toy-v{_VERSION}"


def resolve(name: str) -> str:
    """The path of a `toy:` model or question file. Any other name is returned as it is."""
    if not name.startswith("toy:"):
        return name
    if name not in _ENTRIES:
        raise UserError(f"'{name}' is not one of {', '.join(_ENTRIES)}. {nearest(name, _ENTRIES)}")
    path = cache_folder() / _ENTRIES[name]
    if path.exists():
        return str(path)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        lock = path.with_name(f".{path.name}.lock").open("w")
    except OSError as error:
        raise UserError(
            f"Cannot write to {path.parent}: {error.strerror}. "
            "Set MOTAB_CACHE to a folder that you can write to."
        ) from error
    with lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not path.exists():  # Another rank may have built it while this one waited.
            logger.info("Building %s, once, in %s.", name, path)
            with atomic(path) as partial:
                build(name, partial)
    return str(path)


def build(name: str, path: Path) -> None:
    task, _, part = name.removeprefix("toy:").rpartition("_")
    if part not in ("teacher", "student", "searcher"):
        lines = [json.dumps(row) + "\n" for row in _rows(task, part)]
        path.write_text("".join(lines), encoding="utf-8")
        return
    from motab_train.toy import maze_pretraining, pretraining  # only models need torch

    if task == "maze":
        maze_pretraining.build_model(part, path)
    else:
        pretraining.build_model(name.removeprefix("toy:"), path)


def _rows(task: str, split: str) -> Iterator[_Row]:
    if task == "maze":
        yield from maze.rows(split)
    elif task == "doors":
        yield from doors.rows(split)
    elif task == "words":
        yield from word_problems.rows(split)
    elif task == "two":
        yield from _both_tasks()
    elif split == "train":
        yield from _chains("train", _TRAIN_CHAINS)
    else:
        yield from _chains("test", _TEST_CHAINS)


def _chains(split: Split, count: int) -> Iterator[_Row]:
    for index, problem in enumerate(islice(problems(split), count)):
        yield {
            "id": f"{split}-{index}",
            "question": problem.question,
            "answer": str(problem.values[-1]),
            "solution": numbered(problem.values[1:]),
        }


def _both_tasks() -> Iterator[_Row]:
    """A chain and a walk in turn, for as long as there are walks, with a column `task`."""
    for chain, walk in zip(_chains("train", _TRAIN_CHAINS), maze.rows("train"), strict=False):
        yield {**chain, "task": "chain"}
        yield {**walk, "task": "maze"}
