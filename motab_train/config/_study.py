"""The path by which users' copies of `examples/slurm.sbatch` from 0.3 import `load_study`.

Slurm runs its own copy again at each requeue, so an upgrade must not take this name away.
"""

from motab_train.config.study import load_study

__all__ = ["load_study"]
