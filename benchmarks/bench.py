"""Many short runs of the real rounds, on engines and a trainer that are loaded once."""

import json
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from benchmarks.harness import set_up, started_fleet
from motab_train.base.console import chatter_to, set_up_logging
from motab_train.base.files import remove
from motab_train.config.settings import Recipe
from motab_train.reporting.metrics import Metrics, read_rows
from motab_train.store.run_dir import Position, RunDir

if TYPE_CHECKING:
    from motab_train.run.fleet import Fleet

COSTS = {
    "trained": "train/tokens",
    "teacher_written": "synthesis/teacher_generated_tokens",
    "teacher_scored": "synthesis/teacher_scored_tokens",
}


class Bench:
    """Every recipe must have the first one's models, length and optimiser, but for its rate."""

    def __init__(self, fleet: "Fleet") -> None:
        from motab_train.training.trainer import Trainer

        self.fleet, self.untrained = fleet, fleet.setup.recipe.student.model
        self.trainer = Trainer(fleet.setup.recipe, fleet.setup.plan.dtype, fleet.world)
        self.loaded: str | None = None

    def load(self, model: str) -> None:
        """Gives the trainer and the engine a model's weights, and the optimiser a fresh start."""
        import torch
        from transformers import AutoModelForCausalLM

        if model == self.loaded:
            return
        weights = AutoModelForCausalLM.from_pretrained(model, dtype=torch.float32).state_dict()

        def states() -> Iterator[tuple[torch.nn.Parameter, dict[str, torch.Tensor]]]:
            for name, parameter in self.trainer.model.lm.named_parameters():
                flat = weights[name].flatten()
                yield parameter, {"weight": flat, "exp_avg": 0 * flat, "exp_avg_sq": 0 * flat}

        self.trainer.zero.restore(states(), 0)
        self.fleet.sync(self.trainer)
        self.loaded = model

    def begin(self, recipe: Recipe) -> RunDir:
        self.fleet.setup = set_up(recipe)
        self.trainer.recipe = self.fleet.setup.recipe
        self.load(self.untrained)
        return self.fleet.setup.run

    def train(self, recipe: Recipe) -> dict[str, float]:
        """The run's cost. One that was interrupted keeps its trajectories, and trains again."""
        from motab_train.run.rounds import train_round

        run = RunDir(Path(recipe.output_dir))
        if run.rounds_done() < recipe.rounds:
            for stale in (run.metrics, run.path / "checkpoints", *run.path.glob("round_*/done")):
                remove(stale)
            self.begin(recipe)
            self.loaded, at, metrics = None, Position(), Metrics(run.metrics)
            for round in range(1, recipe.rounds + 1):
                at = Position(round=round, total_steps=at.total_steps)
                at = train_round(self.fleet, self.trainer, metrics, at)
            self.loaded = str(run.student(recipe.rounds))
            remove(run.path / "checkpoints")
        rows = read_rows(run.metrics)
        return {name: sum(row.get(key, 0) for row in rows) for name, key in COSTS.items()}

    def answers(self, model: str, recipe: Recipe, folder: Path) -> list[dict]:
        """The model's graded responses on the recipe's one benchmark."""
        from motab_train.evaluation.benchmarks import load_benchmarks
        from motab_train.run.evaluation import evaluate
        from motab_train.run.sources import located

        [benchmark] = load_benchmarks(located(recipe, teacher=False, questions=False))
        path = folder / f"{benchmark.name}.jsonl"
        if not path.exists():
            self.fleet.setup = set_up(recipe)
            self.load(model)
            evaluate(self.fleet, benchmark, folder, str(folder))
        return [json.loads(line) for line in path.read_text().splitlines()]


@contextmanager
def started_bench(recipe: Recipe, folder: Path) -> Iterator[Bench]:
    """What the runs say goes to standard error, and the libraries' output to `folder/log`."""
    set_up_logging(notes_to_stdout=False)
    logging.getLogger("motab_train").info("Loading the models.")
    with chatter_to(folder / "log"), started_fleet(set_up(recipe)) as fleet:
        yield Bench(fleet)
