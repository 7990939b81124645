"""Whether a run has a round left, and which round's student it ends with."""

from dataclasses import dataclass

from motab_train.run.setup import Setup
from motab_train.store.metrics import read_rows
from motab_train.store.reader import benchmark_name, by_round


@dataclass(frozen=True)
class Ending:
    last: int  # the last round that was trained
    final: int  # the round whose student is `final/`
    why: str  # it came before the recipe's last round; else empty


def ending(setup: Setup) -> Ending | None:
    """None while the run goes on. It is read from the folder each time, and never remembered."""
    folder, patience = setup.folder, setup.whole.eval.patience
    done = max(folder.rounds_done(), folder.record().finished_rounds)
    done = min(done, setup.whole.rounds)
    best = _best_round(setup, done) if patience else None
    if done == setup.whole.rounds:
        why = ""
    elif folder.no_question_mark(done + 1).exists():
        why = f"synthesis.pass_rate left round {done + 1} no question"
    elif patience and best and done - best >= patience:
        why = f"{done - best} round(s) brought no new best validation score (eval.patience)"
    else:
        return None
    return Ending(done, best or done, why)


def _best_round(setup: Setup, done: int) -> int | None:
    """The earliest on a tie. The untrained student does not compete."""
    name = benchmark_name(setup.whole.eval.validation or "")
    scores = by_round(read_rows(setup.folder.metrics), f"eval/{name}/pass@1")
    trained = sorted(round for round in scores if 1 <= round <= done)
    return max(trained, key=scores.__getitem__, default=None)
