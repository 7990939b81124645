"""`teacher.ema`: a teacher that is a moving average of the student's rounds."""

import shutil
from pathlib import Path

from safetensors import safe_open
from safetensors.torch import save_file

from motab_train.errors import UserError
from motab_train.run.run import Run
from motab_train.store.run_dir import RunDir
from motab_train.training.export import export_student
from motab_train.training.trainer import Trainer
from motab_train.utils.files import atomic, retire


def save_first_teacher(run: Run, untrained: Trainer) -> None:
    """It is saved as a student is, so that their tensors have the same names."""
    path = run.folder.teacher(1)
    if run.recipe.teacher.ema is not None and not run.world.on_main(path.exists):
        export_student(untrained, run.chat("student"), path)


def advance_teacher(run: Run, round: int) -> None:
    """Makes the teacher of `round` from the last round's, and from the student that it taught.

    In the first stage that has `teacher.ema`, the average begins from that student alone.
    """
    ema = run.recipe.teacher.ema
    if ema is not None and round > 1:
        begins = run.at(round - 1).recipe.teacher.ema is None
        run.world.on_main(lambda: _advance(run.folder, round, ema, begins))


def _advance(folder: RunDir, round: int, ema: float, begins: bool) -> None:
    before = folder.teacher(round - 1)
    student = folder.kept_student(round - 1) or folder.student(round - 1)
    if not folder.teacher(round).exists():
        for needed in [student] if begins else [before, student]:
            if not needed.is_dir():
                raise UserError(f"teacher.ema needs {needed} for round {round}. Restore it.")
        _average(student if begins else before, student, ema, folder.teacher(round))
    if before.exists():
        retire(before)


def _average(teacher: Path, student: Path, ema: float, out: Path) -> None:
    """In float32, since bfloat16 would round away a small share of a small update."""
    files_of: dict[str, Path] = {}
    for file in student.glob("*.safetensors"):
        with safe_open(file, "pt") as tensors:
            files_of |= dict.fromkeys(tensors.keys(), file)
    with atomic(out) as partial:
        shutil.copytree(teacher, partial, ignore=shutil.ignore_patterns("*.safetensors", "adapter"))
        for file in teacher.glob("*.safetensors"):
            mixed = {}
            with safe_open(file, "pt") as old:
                for name in list(old.keys()):
                    mixed[name] = tensor = old.get_tensor(name)
                    if tensor.is_floating_point():
                        with safe_open(files_of[name], "pt") as new:
                            mixed[name] = new.get_tensor(name).float().lerp(tensor.float(), ema)
            save_file(mixed, partial / file.name, metadata={"format": "pt"})
