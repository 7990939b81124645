"""Saving a checkpoint with all ranks writing at once, against their writing in turn.

usage: accelerate launch --config_file accelerate_configs/cpu_2.yaml -m benchmarks.checkpoint [DIR]
DIR is on the disk to measure; the default is the folder for temporary files.
"""

import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from benchmarks.harness import tiny_qwen
from motab_train.engines.environment import set_rank_environment
from motab_train.utils.files import flush_to_disk, remove

if TYPE_CHECKING:
    from motab_train.training.trainer import Trainer

LAYERS, WIDTH, REPEATS = 6, 768, 5


def in_turn(trainer: "Trainer", folder: Path) -> None:
    """Each parameter's writer holds up the next gather, and with it every other rank."""
    from safetensors.torch import save_file

    world = trainer.world
    for index, (name, parameter) in enumerate(trainer.model.lm.named_parameters()):
        mine = index % world.size == world.rank
        state = {key: t.cpu() for key, t in trainer.zero.gather_state(parameter) if mine}
        if mine:
            path = folder / f"{name}.safetensors"
            save_file(state, path)
            flush_to_disk(path)


def at_once(trainer: "Trainer", folder: Path) -> None:
    from motab_train.training.checkpoints import write_states

    failure = write_states(trainer, folder)
    if failure:
        raise failure


def timed(way: Callable[..., None], trainer: "Trainer", folder: Path) -> tuple[float, int]:
    """The seconds taken and the bytes written."""
    world = trainer.world
    world.on_main(folder.mkdir)
    started = time.perf_counter()
    way(trainer, folder)
    world.barrier()
    seconds = time.perf_counter() - started
    size = world.on_main(lambda: sum(path.stat().st_size for path in folder.iterdir()))
    world.on_main(lambda: remove(folder))
    return seconds, size


def main(parent: str | None = None) -> None:
    set_rank_environment()
    from motab_train.config.recipe import from_overrides
    from motab_train.distributed.world import World
    from motab_train.training.trainer import Trainer

    world = World()
    scratch = Path(world.on_main(lambda: tempfile.mkdtemp(dir=parent)))
    try:
        model = world.on_main(lambda: tiny_qwen(scratch / "model", LAYERS, WIDTH))
        recipe = from_overrides([f"student.model={model}", "max_length=64"])
        trainer = Trainer(recipe, "bfloat16" if world.cuda else "float32", world)
        trainer.rehearse([1, 2, 3])
        pairs = [
            [timed(way, trainer, scratch / "checkpoint") for way in (in_turn, at_once)]
            for _ in range(REPEATS)
        ]
    finally:
        if world.is_main:
            remove(scratch)
    [size] = {size for pair in pairs for _, size in pair}
    slow = statistics.median(seconds for (seconds, _), _ in pairs)
    fast = statistics.median(seconds for _, (seconds, _) in pairs)
    if world.is_main:
        print(
            f"{size / 2**20:,.0f} MiB on {world.size} rank(s), median of {REPEATS}: {slow:.2f} s "
            f"in turn, {fast:.2f} s at once; {slow / fast:.2f}x as fast"
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
