"""IFEval, judged by the checker in lm-eval. All contact with that library is here."""

import random
import sys
import threading
from dataclasses import dataclass
from functools import cache
from importlib import import_module
from statistics import fmean
from types import ModuleType
from typing import ClassVar

from motab_train.errors import Unavailable, UserError
from motab_train.evaluation.scoring import Benchmark, Item, Record
from motab_train.grading.grader import Grader

_RANDOM_STATE_LOCK = threading.Lock()


@cache
def load_checker() -> ModuleType:
    try:
        nltk = import_module("nltk")
        # Without this data, importing the checker would start a download.
        nltk.data.find("tokenizers/punkt_tab")
        # Unseeded, its guess at a short text's language varies from call to call.
        import_module("langdetect").DetectorFactory.seed = 0
        return import_module("lm_eval.tasks.ifeval.utils")
    except ImportError as error:
        raise Unavailable(
            f"IFEval's checker is not installed ({error}). In the checkout, run: "
            f"{sys.executable} -m pip install -e '.[ifeval]'"
        ) from None
    except LookupError:
        raise Unavailable(
            "IFEval needs NLTK's sentence data. Run: "
            f"{sys.executable} -m nltk.downloader punkt_tab "
            "(or set NLTK_DATA to a folder that has it)."
        ) from None


@dataclass(frozen=True)
class IFEval(Benchmark):
    final_answer_only: ClassVar[bool] = True

    def __post_init__(self) -> None:
        """Tries each check now, so that a fault does not wait until the responses are written."""
        load_checker()
        for item in self.items:
            try:
                _check(item, "")
            except (KeyError, TypeError, ValueError) as error:
                raise UserError(
                    f"The checker refuses IFEval's prompt {item.id} ({error!r}). "
                    "Fix its instruction_id_list or kwargs."
                ) from None

    def judge(self, item: Item, response: str, grader: Grader, finished: bool = True) -> Record:
        strict, loose = _check(item, response)
        return {"correct": all(strict), "strict": strict, "loose": loose}

    def bad_golds(self, grader: Grader) -> list[Item]:
        return []

    def _metrics(self, records: list[Record]) -> dict[str, float]:
        scores = {}
        for mode in ("strict", "loose"):
            scores[f"prompt_level_{mode}"] = fmean(all(record[mode]) for record in records)
            scores[f"inst_level_{mode}"] = fmean(met for record in records for met in record[mode])
        return super()._metrics(records) | scores | {"mean": fmean(scores.values())}


def _check(item: Item, response: str) -> tuple[list[bool], list[bool]]:
    """Whether each instruction is followed, strictly and loosely."""
    row = {
        "key": item.id,
        "prompt": item.prompt,
        "instruction_id_list": [name for name, _ in item.instructions],
        "kwargs": [arguments for _, arguments in item.instructions],
    }
    # The checker replaces an argument that it dislikes, such as the "letter" #, with a draw from
    # the global generator. A verdict must depend on the response alone.
    with _RANDOM_STATE_LOCK:
        state = random.getstate()
        random.seed(0)
        try:
            result = load_checker().process_results(row, [response])
        finally:
            random.setstate(state)
    return result["inst_level_strict_acc"], result["inst_level_loose_acc"]
