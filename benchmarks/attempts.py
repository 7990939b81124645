"""A round with attempts against a plain one: the student's tokens, and the time.

Every question is kept, and the student is greedy, so both rounds make the same samples.

usage: python -m benchmarks.attempts [RECIPE [key=value ...]]
"""

import json
import sys
import tempfile
from pathlib import Path

import motab_train

ARMS = {
    "plain": {},
    "attempts": {"synthesis.pass_rate": [0, 1]},
    "finished": {"motab.gamma0": 0},  # nothing breaches, so the student finishes each trajectory
}


def main(recipe: str, overrides: list[str]) -> None:
    keys = {"rounds": 1, "data.limit": 600, "eval.limit": 1, "train.epochs": 1}
    keys |= {"student.temperature": 0, "wandb.mode": "disabled"}
    keys |= dict(override.split("=", 1) for override in overrides)
    with tempfile.TemporaryDirectory() as scratch:
        study = Path(scratch, "study.yaml")
        study.write_text(json.dumps({"recipe": recipe, "set": keys, "arms": ARMS, "seeds": [0]}))
        motab_train.compare(study, {"output_dir": Path(scratch, "runs")})
        for arm in ARMS:
            run = motab_train.open_run(Path(scratch, "runs", arm, "seed_0"))
            tokens = run.by_round("synthesis/student_generated_tokens")[1]
            seconds = run.by_round("time/synthesis")[1]
            print(f"{arm}: the student wrote {tokens:,.0f} tokens, in a round of {seconds:.1f} s")


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else "toy", sys.argv[2:])
