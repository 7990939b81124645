"""A run writes only where nothing of another tool's would be lost."""

import json
from pathlib import Path

from motab_train.errors import UserError
from motab_train.store._overwriting import refuse_foreign, refuse_run_files
from motab_train.store.run_dir import RunDir

_OF_A_RUN = (
    "questions.jsonl", "recipe.yaml", "mix.jsonl", "shipped_recipes.json", "report.html",
    "checkpoints", "final", "round_[0-9]*",
)  # fmt: skip


def check_folder(run: RunDir, verb: str) -> None:
    refuse_run_files(run.path)  # such as another run's final/
    if theirs := _foreign(run, verb):
        raise UserError(
            f"{run.path} holds {', '.join(path.name for path in theirs[:5])}, which this run did "
            "not write and which would be overwritten. Choose another output_dir."
        )


def _foreign(run: RunDir, verb: str) -> list[Path]:
    info = run.info()
    if verb in ("calibrate", "analyze"):
        name, mark = (
            ("calibration", '"gamma0"') if verb == "calibrate" else ("analysis", '"student"')
        )
        refuse_foreign(run.path / f"{name}.json", mark)
        return []
    if info is not None:
        card = run.path / "final" / "README.md"
        ours = info.finished_rounds or (card.is_file() and b"motab-train" in card.read_bytes())
        return [] if ours else list(run.path.glob("final"))
    names = () if verb == "eval" else _OF_A_RUN
    paths = [path for name in names for path in sorted(run.path.glob(name))]
    return paths + [run.metrics] * (run.metrics.exists() and not _is_from_eval(run.metrics))


def _is_from_eval(metrics: Path) -> bool:
    try:
        rows = [json.loads(line) for line in metrics.read_bytes().splitlines()]
        scores = all(name.startswith("eval/") for row in rows for name in row)
    except (ValueError, TypeError, AttributeError, OSError):
        return False
    return scores and (metrics.parent / "eval").is_dir()
