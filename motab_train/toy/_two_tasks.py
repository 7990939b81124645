"""Chains of arithmetic and walks through the maze, in one file with a column `task`."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from motab_train.toy import maze
from motab_train.toy.task import CLOSING


def rows(chains: Path) -> list[dict[str, Any]]:
    """The two in turn, for as long as there are walks."""
    lines = chains.read_text("utf-8").splitlines()
    pairs = zip(map(json.loads, lines), maze.rows("train"), strict=False)
    return [row for a, b in pairs for row in (a | {"task": "chain"}, b | {"task": "maze"})]


def is_right(response: str, row: Mapping[str, Any]) -> bool:
    if row.get("answer") is None:
        return maze.arrives(response, row)
    return response.strip().endswith(f"{CLOSING}{row['answer']}}}.")
