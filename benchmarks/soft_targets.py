"""A MOTAB round with soft targets against one with hard ones, on the same engines.

usage: python -m benchmarks.soft_targets [RECIPE [key=value ...]]
"""

import json
import sys
import tempfile
from pathlib import Path

import motab_train

# Each runs twice, in both orders, which evens out a host's drift.
ARMS = {"hard": {}, "soft": {"loss.kind": "forward_kl"}}


def main(recipe: str, overrides: list[str]) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        keys = {"rounds": 1, "eval.limit": 1, "wandb.mode": "disabled"}
        keys |= dict(override.split("=", 1) for override in overrides)
        # Each arm has a calibration size of its own, which nothing reads, so that none is shared.
        arms = {
            f"{name}{n}": ARMS[name] | {"motab.calibration_samples": n + 1}
            for n, name in enumerate(["hard", "soft", "soft", "hard"])
        }
        study = Path(scratch, "study.yaml")
        study.write_text(json.dumps({"recipe": recipe, "set": keys, "arms": arms, "seeds": [0]}))
        motab_train.compare(study, {"output_dir": Path(scratch, "runs")})
        spent = {name: {"synthesis": 0.0, "training": 0.0} for name in ARMS}
        for arm in arms:
            run = motab_train.open_run(Path(scratch, "runs", arm, "seed_0"))
            for phase in spent[arm[:-1]]:
                spent[arm[:-1]][phase] += run.by_round(f"time/{phase}")[1]
    hard, soft = (sum(spent[name].values()) for name in ARMS)
    print(
        f"{spent}\nSoft targets take {soft / hard:.2f}x the time: {soft:.0f} s against {hard:.0f}."
    )


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else "smol", sys.argv[2:])
