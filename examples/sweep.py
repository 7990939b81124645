"""Sweeps the boundary on the toy task. Running it again resumes.

usage: python examples/sweep.py [QUESTIONS]
"""

import sys

import motab_train

questions = int(sys.argv[1]) if len(sys.argv) > 1 else 500
for gamma0 in (0.01, 0.4):
    settings = {"rounds": 1, "data.limit": questions, "eval.limit": questions}
    settings |= {"motab.gamma0": gamma0, "output_dir": f"runs/sweep/gamma0_{gamma0}"}
    run = motab_train.train("toy", settings)
    corrected = sum(trajectory.breach is not None for trajectory in run.trajectories())
    accuracy = run.by_round("eval/test/pass@1")[1]
    print(f"gamma0 {gamma0}: {corrected} corrected, {accuracy:.1%} right; see {run.path}")
