"""The metrics of a run that has several teachers."""

import re
from collections.abc import Mapping


def by_teacher(row: Mapping[str, float]) -> dict[str, dict[str, float]]:
    """Each teacher's part of a row, under the names that a lone teacher's metrics have."""
    parts: dict[str, dict[str, float]] = {}
    for key, value in row.items():
        if match := re.fullmatch(r"synthesis/teachers/([^/]+)/(.+)", key):
            parts.setdefault(match[1], {})[f"synthesis/{match[2]}"] = value
    return {name: part for name, part in parts.items() if part.get("synthesis/trajectories") != 0}
