"""Builds the toy questions and models on first use, and finds them afterwards."""

import fcntl
import json
import logging
import os
from itertools import islice
from pathlib import Path

from motab_train.errors import UserError, nearest
from motab_train.toy import _two_tasks, maze, word_problems
from motab_train.toy.task import Split, numbered, problems
from motab_train.utils.files import atomic

logger = logging.getLogger(__name__)

# Raise this with any change to the task, the tokenizer or the pretraining.
VERSION = 1
ENTRIES = {
    "toy:teacher": "teacher",
    "toy:student": "student",
    "toy:train": "train.jsonl",
    "toy:test": "test.jsonl",
    "toy:two_tasks": "two_tasks.jsonl",
    "toy:maze_teacher": "maze_teacher",
    "toy:maze_student": "maze_student",
    **{
        f"toy:{task}_{split}": f"{task}_{split}.jsonl"
        for task in ("maze", "words")
        for split in ("train", "validation", "test")
    },
}


def cache_folder() -> Path:
    shared = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache")
    root = Path(os.environ.get("MOTAB_CACHE") or shared / "motab-train")
    return root.expanduser().absolute() / f"toy-v{VERSION}"


def write_questions(split: Split, count: int, path: Path) -> None:
    with path.open("w", encoding="utf-8") as file:
        for index, problem in enumerate(islice(problems(split), count)):
            row = {
                "id": f"{split}-{index}",
                "question": problem.question,
                "answer": str(problem.values[-1]),
                "solution": numbered(problem.values[1:]),
            }
            file.write(json.dumps(row) + "\n")


def build(name: str, path: Path) -> None:
    task, _, part = name.removeprefix("toy:").rpartition("_")
    if part in ("teacher", "student"):
        from motab_train.toy import maze_pretraining, pretraining  # Only models need torch.

        (maze_pretraining if task else pretraining).build_model(part, path)
    elif task:
        both = lambda _: _two_tasks.rows(Path(resolve("toy:train")))  # noqa: E731
        rows = {"maze": maze.rows, "words": word_problems.rows, "two": both}[task](part)
        path.write_text("".join(json.dumps(row) + "\n" for row in rows), encoding="utf-8")
    elif part == "train":
        write_questions("train", 4000, path)
    else:
        write_questions("test", 500, path)


def resolve(name: str) -> str:
    """The path of a `toy:` model or question file. Any other name is returned as it is."""
    if not name.startswith("toy:"):
        return name
    if name not in ENTRIES:
        raise UserError(f"'{name}' is not one of {', '.join(ENTRIES)}. {nearest(name, ENTRIES)}")
    path = cache_folder() / ENTRIES[name]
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
