"""Whether a round helped, and which was best, from the evaluations in `metrics.jsonl`."""

import math
import re
import statistics
from collections import Counter

from motab_train.store.reader import Rows, by_round

_SCORE = re.compile(r"eval/([^/]+)/pass@1")  # a benchmark's parts have a second slash
_Z = 1.96  # for 95% confidence


def setbacks(rows: Rows, round: int) -> list[str]:
    """How the student is clearly worse than at its best, so that a slow decline shows too."""
    found = []
    for name in _benchmarks(rows):
        fall = _worsening(rows, round, name, "pass@1", higher_is_better=True)
        if fall:
            found.append(f"accuracy on {name} fell {fall}")
        rise = _worsening(rows, round, name, "cut_by_length", higher_is_better=False)
        if rise and not _is_new_best(rows, round, name):
            found.append(f"the share of responses on {name} that never end rose {rise}")
    return found


def _is_new_best(rows: Rows, round: int, benchmark: str) -> bool:
    """A student that learns to search longer ends less often, and is better all the same."""
    scores = by_round(rows, f"eval/{benchmark}/pass@1")
    earlier = [score for number, score in scores.items() if number < round]
    return round in scores and scores[round] > max(earlier, default=1)


def _worsening(rows: Rows, round: int, benchmark: str, metric: str, higher_is_better: bool) -> str:
    """The change since the best earlier round, in words. Empty unless it is clearly worse."""
    rates = by_round(rows, f"eval/{benchmark}/{metric}")
    earlier = [number for number in rates if number < round]
    if round not in rates or not earlier:
        return ""
    sign = 1 if higher_is_better else -1
    best = max(reversed(earlier), key=lambda number: sign * rates[number])

    # The two-proportion test. Both rates are of the same questions, so it errs towards silence.
    questions = by_round(rows, f"eval/{benchmark}/questions")[round]
    pooled = (rates[best] + rates[round]) / 2
    noise = _Z * math.sqrt(2 * pooled * (1 - pooled) / questions)
    if sign * (rates[best] - rates[round]) > noise:
        when = f"after round {best}" if best else "before training"
        return f"from {rates[best]:.1%} {when} to {rates[round]:.1%}"
    return ""


def best_round(
    rows: Rows, validation: str | None = None, final: int | None = None
) -> tuple[int, float] | None:
    """The round with the highest mean pass@1, and that mean. A tie goes to `final`, or the latest.

    Only `validation` counts, if it was scored. Otherwise the benchmarks that have the most
    evaluations do, so all rounds are judged alike.
    """
    names = [name for name in _benchmarks(rows) if name == validation] or _benchmarks(rows)
    scores = [by_round(rows, f"eval/{name}/pass@1") for name in names]
    if not scores:
        return None
    rounds = max(scores, key=len).keys()
    complete = [one for one in scores if one.keys() >= rounds]
    means = {round: statistics.fmean(one[round] for one in complete) for round in rounds}
    best = max(means, key=lambda round: (means[round], round == final, round))
    return best, means[best]


def best_in_words(rows: Rows, validation: str | None = None, final: int | None = None) -> str:
    """`validation` is a benchmark's name in the metrics. Empty if nothing was evaluated."""
    names = _benchmarks(rows)
    best = best_round(rows, validation, final)
    if best is None:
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
    tests = {name: by_round(rows, f"eval/{name}/pass@1") for name in names if name != validation}
    scores = [f"{test[round]:.1%} on {name}" for name, test in tests.items() if round in test]
    return f"{words} It scores {', '.join(scores)}." if scores else words


def times_in_words(rows: Rows) -> str:
    """Each phase's wall time over all rounds, the longest first. Empty if none was logged."""
    spent: Counter[str] = Counter()
    for row in rows:
        for key, seconds in row.items():
            if key.startswith("time/"):
                spent.update({key.removeprefix("time/").replace("_", "-"): seconds})
    return ", ".join(f"{phase} {_duration(seconds)}" for phase, seconds in spent.most_common())


def _duration(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.1f} s"
    if seconds < 7200:
        return f"{seconds / 60:.1f} min"
    return f"{seconds / 3600:.1f} h"


def _benchmarks(rows: Rows) -> list[str]:
    matches = (_SCORE.fullmatch(key) for row in rows for key in row)
    return list(dict.fromkeys(match[1] for match in matches if match))
