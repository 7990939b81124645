"""`toy_self` with a frozen, an averaged and a renewed teacher. Running it again resumes.

usage: python -m benchmarks.self_teaching [FOLDER]
"""

import sys
from pathlib import Path

import motab_train

TEACHERS = {"frozen": {}, "ema=0.5": {"teacher.ema": 0.5}, "refresh": {"teacher.refresh": True}}

if __name__ == "__main__":
    folder, lines = Path(sys.argv[1] if len(sys.argv) > 1 else "runs/self_teaching"), []
    for name, values in TEACHERS.items():
        values |= {"output_dir": folder / name, "wandb.mode": "disabled"}
        scores = motab_train.train("toy_self", values).by_round("eval/test/pass@1")
        lines.append(
            f"| {name} | {' | '.join(f'{100 * score:.1f}' for score in scores.values())} |"
        )
    print("\n".join(lines))
