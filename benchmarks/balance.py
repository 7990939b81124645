"""Whether a slow rank holds the others up. Jobs only sleep, and rank 0's sleep four times longer.

usage: accelerate launch --config_file accelerate_configs/cpu_2.yaml -m benchmarks.balance
"""

import asyncio
import json
import tempfile
import time
from pathlib import Path

from motab_train.distributed.world import World
from motab_train.engines.environment import set_rank_environment
from motab_train.synthesis.dispatch import run_jobs

JOBS, IN_FLIGHT, SECONDS, SLOWDOWN = 800, 8, 0.1, 4


def main() -> None:
    set_rank_environment()
    world = World()

    async def job(index: int) -> bytes:
        await asyncio.sleep(SECONDS * (SLOWDOWN if world.is_main else 1))
        return json.dumps({"id": str(index)}).encode()

    with tempfile.TemporaryDirectory() as folder, asyncio.Runner() as loop:
        path = Path(world.share(folder), "out.jsonl")
        ids = [str(index) for index in range(JOBS)]
        started = time.perf_counter()
        run_jobs(world, loop, path, ids, job, IN_FLIGHT, "jobs")
        seconds = time.perf_counter() - started
    ideal = JOBS * SECONDS / IN_FLIGHT / (world.size - 1 + 1 / SLOWDOWN)
    equal = JOBS * SECONDS / IN_FLIGHT / world.size * SLOWDOWN
    if world.is_main:
        print(
            f"{seconds / ideal:.2f}x the ideal time; equal shares would take {equal / ideal:.2f}x"
        )


if __name__ == "__main__":
    main()
