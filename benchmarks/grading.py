"""The grader's errors on hard, model-labelled pairs: `python -m benchmarks.grading [--list]`."""

import json
import sys
from pathlib import Path

from motab_train.data import Question
from motab_train.grading.grader import Grader

_PAIRS = Path(__file__).with_name("grading_pairs.jsonl")


def main() -> None:
    pairs = [json.loads(line) for line in _PAIRS.read_text(encoding="utf-8").splitlines()]
    with Grader(seconds=30) as grader:
        for pair in pairs:
            question = Question("", pair.get("question", ""), pair["answer"])
            pair["accepted"] = grader.judge(question, pair["response"]).correct
    for name, label in (("false accepts", False), ("false rejects", True)):
        labelled = [pair for pair in pairs if pair["correct"] == label]
        errors = [pair for pair in labelled if pair["accepted"] != label]
        print(f"{name}: {len(errors)} of {len(labelled)}")
        if "--list" in sys.argv:
            for pair in errors:
                print(f"  {pair['answer']!r}: {pair['response']!r}")


if __name__ == "__main__":
    main()
