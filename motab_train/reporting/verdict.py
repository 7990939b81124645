"""Whether a round helped, and which was best, from the evaluations in `metrics.jsonl`."""

import math
import re
import statistics
from collections import Counter
from collections.abc import Mapping, Sequence

Rows = Sequence[Mapping[str, float]]
_SCORE = re.compile(r"eval/([^/]+)/pass@1")
_Z = 1.96


def _benchmarks(rows: Rows) -> list[str]:
    return list(dict.fromkeys(m[1] for row in rows for key in row if (m := _SCORE.fullmatch(key))))


def _by_round(rows: Rows, key: str) -> dict[int, float]:
    return {int(row["round"]): row[key] for row in rows if key in row}


def _name(round: int) -> str:
    return f"after round {round}" if round else "before training"


def _clearly_above(high: float, low: float, questions: float) -> bool:
    """The two-proportion test. Both rates are of the same questions, so it errs towards silence."""
    pooled = (high + low) / 2
    return high - low > _Z * math.sqrt(2 * pooled * (1 - pooled) / questions)


def setbacks(rows: Rows, round: int) -> list[str]:
    """How the student is clearly worse than it has been. A slow slide shows against its best."""
    found = []
    for name in _benchmarks(rows):
        for key, words, sign in (
            ("pass@1", "accuracy on {} fell", 1),
            ("cut_by_length", "the share of responses on {} that never end rose", -1),
        ):
            rates = _by_round(rows, f"eval/{name}/{key}")
            earlier = [r for r in rates if r < round]
            if round not in rates or not earlier:
                continue
            best = max(reversed(earlier), key={r: sign * rates[r] for r in earlier}.__getitem__)
            high, low = (rates[best], rates[round])[::sign]
            if _clearly_above(high, low, _by_round(rows, f"eval/{name}/questions")[round]):
                change = f"from {rates[best]:.1%} {_name(best)} to {rates[round]:.1%}"
                found.append(f"{words.format(name)} {change}")
    return found


def best_round(rows: Rows, validation: str | None = None) -> tuple[int, float] | None:
    """The round with the highest mean pass@1, the latest on a tie, and that mean.

    Only `validation` counts, if it was scored. Otherwise the benchmarks that have the most
    evaluations do, so all rounds are judged alike.
    """
    names = [name for name in _benchmarks(rows) if name == validation] or _benchmarks(rows)
    scores = [_by_round(rows, f"eval/{name}/pass@1") for name in names]
    if not scores:
        return None
    rounds = max(scores, key=len).keys()
    means = {r: statistics.fmean(s[r] for s in scores if s.keys() >= rounds) for r in rounds}
    return max(means.items(), key=lambda item: (item[1], item[0]))


def best_in_words(rows: Rows, validation: str | None = None) -> str:
    """`validation` is a benchmark's name in the metrics. Empty if nothing was evaluated."""
    names = _benchmarks(rows)
    if (best := best_round(rows, validation)) is None:
        return ""
    round, score = best
    on = f" on {validation}" if validation in names else ""
    if round == 0:
        return f"The best is round 0: no round beat the untrained student's {score:.1%}{on}."
    words = f"The best round is {round}, at {score:.1%}{on}."
    if not on:
        return (
            f"{words} It was chosen on the test questions, which flatters that score; "
            "eval.validation names other questions to choose on."
        )
    tests = {name: _by_round(rows, f"eval/{name}/pass@1") for name in names if name != validation}
    scores = [f"{by[round]:.1%} on {name}" for name, by in tests.items() if round in by]
    return f"{words} It scores {', '.join(scores)}." if scores else words


def times_in_words(rows: Rows) -> str:
    """Each phase's wall time over all rounds, the longest first. Empty if none was logged."""
    spent: Counter[str] = Counter()
    for row in rows:
        spent.update({key[5:]: value for key, value in row.items() if key.startswith("time/")})
    return ", ".join(f"{key.replace('_', '-')} {_duration(s)}" for key, s in spent.most_common())


def _duration(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.1f} s"
    return f"{seconds / 60:.1f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"
