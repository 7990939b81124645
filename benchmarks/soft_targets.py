"""A MOTAB round with soft targets against one with hard ones, on the same engines.

usage: python -m benchmarks.soft_targets [RECIPE [key=value ...]]
"""

import json
import sys
import tempfile
from pathlib import Path
from statistics import fmean

import motab_train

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
        spent: dict[str, list[float]] = {name: [] for name in ARMS}
        for arm in list(arms)[1:]:  # the first run also pays for memory that the others reuse
            run = motab_train.open_run(Path(scratch, "runs", arm, "seed_0"))
            phases = (run.by_round(f"time/{phase}")[1] for phase in ("synthesis", "training"))
            spent[arm[:-1]].append(round(sum(phases), 1))
    ratio = fmean(spent["soft"]) / fmean(spent["hard"])
    print(f"Soft targets take {ratio:.2f}x the time. In seconds: {spent}")


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else "smol", sys.argv[2:])
