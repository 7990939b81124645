"""A run's best round and its time, as the terminal, the report and the model card say them."""

from collections import Counter

from motab_train.reporting.verdict import Rows, _benchmarks, _by_round, best_round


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
