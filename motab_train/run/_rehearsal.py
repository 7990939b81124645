"""Meeting synthesis's peak of memory at start-up, and not hours into the run."""

import asyncio
import itertools
from collections.abc import Awaitable, Sequence

from motab_train.engines.backend import Backend, Sampling
from motab_train.engines.reference import PROBE_TEXT
from motab_train.errors import RunError
from motab_train.planning.memory import SAMPLED_SEQUENCES
from motab_train.run._engines import Engines
from motab_train.run._setup import Setup


def rehearse(engines: Engines, setup: Setup, round: int | None) -> None:
    """Call with the optimiser's state where the run will keep it."""
    try:
        _rehearse(engines, setup, round)
    except (RuntimeError, RunError) as error:
        if "out of memory" not in str(error).lower():
            raise
        raise RunError(
            "Synthesis would run out of memory. Set student.kv_cache_gib and "
            f"teacher.kv_cache_gib below the sizes that `plan` prints. ({error})"
        ) from error


def _rehearse(engines: Engines, setup: Setup, round: int | None) -> None:
    """vLLM is told the size of its cache, and then measures nothing.

    So each engine wakes as it will in synthesis, scores a whole chunk and samples a full batch.
    """
    turns, student, teacher = engines.turns(setup, round)
    recipe, cuda = setup.recipe, engines.world.cuda
    # A CPU has no limit to find, and would take minutes.
    tokens, batch = (recipe.synthesis.prefill_chunk, SAMPLED_SEQUENCES) if cuda else (4, 2)

    async def in_turn(request: Awaitable[object]) -> None:
        with turns.trajectory():
            await request

    async def strain(backend: Backend, probe: Sequence[int]) -> None:
        ids = list(itertools.islice(itertools.cycle(probe), min(tokens, backend.context)))
        await in_turn(backend.score(ids, [1, len(ids)], recipe.motab.top_k))
        samplings = (Sampling(2, temperature=1, top_p=0.9, seed=seed) for seed in range(batch))
        await asyncio.gather(*(in_turn(backend.generate(ids[:1], s)) for s in samplings))

    async def both() -> None:
        try:
            await strain(student, engines.probe)
            if teacher and not recipe.teacher.url:
                await strain(teacher, setup.chat("teacher").encode(PROBE_TEXT))
        finally:
            await turns.close()

    engines.world.each(lambda: engines.loop.run(both()))
