"""One comparison from a study whose seeds were run in parts, and whose run folders are gone.

The folder has each part's `comparison.json`, as `seeds_*.json`, and a `rounds.jsonl` from
`benchmarks.rounds`. An interval is that of `motab-train compare`: the seeds' share comes from all
the seeds, and the questions' share from those that are in `rounds.jsonl`, of which it needs two.

usage: python -m benchmarks.pooling FOLDER
"""

import argparse
import json
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from motab_train.study.intervals import Estimate, estimate

_MEANS = (
    "untrained",
    "never_end",
    "teacher_generated_tokens",
    "teacher_scored_tokens",
    "trained_tokens",
)


def pool(parts: Sequence[Path], rounds: Path) -> list[dict[str, Any]]:
    """The first arm is the baseline."""
    comparisons = [{arm["arm"]: arm for arm in json.loads(part.read_bytes())} for part in parts]
    arms = {name: [comparison[name] for comparison in comparisons] for name in comparisons[0]}
    scores = {name: np.concatenate([part["by_seed"] for part in own]) for name, own in arms.items()}
    tables = {name: _last_answers(rounds, name) for name in arms}
    baseline = next(iter(arms))
    pooled = []
    for name, own in arms.items():
        score = _estimate(scores[name], tables[name])
        difference = _estimate(scores[name] - scores[baseline], tables[name] - tables[baseline])
        low, high = score.interval(0, 1)
        difference_low, difference_high = difference.interval(-1, 1)
        weights = [len(part["seeds"]) for part in own]
        pooled.append(
            {
                "arm": name,
                "seeds": [seed for part in own for seed in part["seeds"]],
                "by_seed": scores[name].tolist(),
                "mean": score.mean,
                "low": low,
                "high": high,
                "difference": difference.mean,
                "difference_low": difference_low,
                "difference_high": difference_high,
                "p_value": difference.p_value(),
                **{key: np.average([part[key] for part in own], weights=weights) for key in _MEANS},
            }
        )
    return pooled


def _last_answers(rounds: Path, arm: str) -> np.ndarray:
    """A row for each seed, and a column for each question."""
    rows = map(json.loads, rounds.read_bytes().splitlines())
    last = {row["seed"]: row["right"] for row in rows if row["arm"] == arm}
    return np.array([[int(digit) for digit in last[seed]] for seed in sorted(last)])


def _estimate(scores: np.ndarray, table: np.ndarray) -> Estimate:
    known = estimate([table])
    if known is None:
        raise SystemExit("rounds.jsonl must have the answers of at least two seeds of each arm.")
    residual = known.parts[0].residual * known.seeds
    of_seeds = max(float(scores.var(ddof=1)), residual) / len(scores)
    return replace(known, mean=float(scores.mean()), seeds=len(scores), of_seeds=of_seeds)


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    print(json.dumps(pool(sorted(folder.glob("seeds_*.json")), folder / "rounds.jsonl"), indent=1))
