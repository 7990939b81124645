"""`teacher.ema`: a teacher that is a moving average of the student's rounds."""

import shutil
from pathlib import Path

from safetensors import safe_open
from safetensors.torch import save_file

from motab_train.distributed.world import World
from motab_train.errors import UserError
from motab_train.run.setup import Setup
from motab_train.store.run_dir import RunDir
from motab_train.training.export import export_student
from motab_train.training.trainer import Trainer
from motab_train.utils.files import atomic, retire


def prepare_teacher(
    setup: Setup, world: World, round: int, untrained: Trainer | None = None
) -> None:
    """The first teacher is saved as a student is, so that their tensors have the same names."""
    run, ema = setup.run, setup.recipe.teacher.ema
    if ema is None:
        return
    if round > 1:
        world.on_main(lambda: advance_teacher(run, round, ema))
    elif untrained and not world.on_main(run.teacher(1).exists):
        export_student(untrained, setup.chat("student"), run.teacher(1))


def advance_teacher(run: RunDir, round: int, ema: float) -> None:
    """Makes the teacher of `round` from the last round's, and from the student that it taught."""
    before = run.teacher(round - 1)
    if not run.teacher(round).exists():
        for folder in (before, run.student(round - 1)):
            if not folder.is_dir():
                raise UserError(f"teacher.ema needs {folder} for round {round}. Restore it.")
        average(before, run.student(round - 1), ema, run.teacher(round))
    if before.exists():
        retire(before)


def average(teacher: Path, student: Path, ema: float, out: Path) -> None:
    """In float32, since bfloat16 would round away a small share of a small update."""
    homes: dict[str, Path] = {}
    for file in student.glob("*.safetensors"):
        with safe_open(file, "pt") as tensors:
            homes |= dict.fromkeys(tensors.keys(), file)
    with atomic(out) as partial:
        shutil.copytree(teacher, partial, ignore=shutil.ignore_patterns("*.safetensors", "adapter"))
        for file in teacher.glob("*.safetensors"):
            mixed = {}
            with safe_open(file, "pt") as old:
                for name in list(old.keys()):
                    mixed[name] = tensor = old.get_tensor(name)
                    if tensor.is_floating_point():
                        with safe_open(homes[name], "pt") as new:
                            mixed[name] = new.get_tensor(name).float().lerp(tensor.float(), ema)
            save_file(mixed, partial / file.name, metadata={"format": "pt"})
