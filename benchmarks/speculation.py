"""The teacher's greedy corrections with n-gram speculation, against the same without.

usage: python -m benchmarks.speculation [MODEL]
"""

import asyncio
import datetime
import sys
import time
from itertools import islice

from benchmarks.harness import in_fresh_process
from motab_train.engines.environment import set_rank_environment
from motab_train.toy.word_problems import word_problems

NGRAM = {
    "method": "ngram",
    "num_speculative_tokens": 3,
    "prompt_lookup_max": 4,
    "prompt_lookup_min": 2,
}
QUESTIONS, TOKENS = 4, 64


def correct(model: str, arguments: dict) -> dict:
    set_rank_environment()
    import torch

    from motab_train.chat import ChatModel
    from motab_train.engines.backend import EngineSpec, Sampling
    from motab_train.engines.engine import Engine

    dtype = "bfloat16" if torch.cuda.is_available() else "float32"
    spec = EngineSpec(
        model=model, dtype=dtype, context=256, kv_cache_bytes=2**29, arguments=arguments
    )
    engine = Engine(spec)
    chat = ChatModel.load(model, date=datetime.date.today())
    problems = islice(word_problems("train"), QUESTIONS)
    prompts = [chat.prompt(problem.question).ids for problem in problems]

    async def write(tokens: int) -> list[list[int]]:
        written = await asyncio.gather(*(engine.generate(ids, Sampling(tokens)) for ids in prompts))
        return [generation.ids for generation in written]

    asyncio.run(write(3))  # the drafter compiles at first use
    started = time.perf_counter()
    written = asyncio.run(write(TOKENS))
    seconds = time.perf_counter() - started

    ids = [*prompts[0], *written[0]]
    offsets = [*range(len(prompts[0]), len(ids), 8), len(ids)]
    scores = asyncio.run(engine.score(ids, offsets, top_k=20))
    return {"seconds": seconds, "ids": written, "scores": scores.logprobs + scores.entropies}


def main() -> None:
    model = sys.argv[1] if len(sys.argv) > 1 else "HuggingFaceTB/SmolLM2-360M-Instruct"
    plain = in_fresh_process(correct, model, {})
    fast = in_fresh_process(correct, model, {"speculative_config": NGRAM})
    gap = max(abs(a - b) for a, b in zip(plain["scores"], fast["scores"], strict=True))
    print(
        f"{plain['seconds'] / fast['seconds']:.2f}x as fast ({fast['seconds']:.1f} s against "
        f"{plain['seconds']:.1f}); the same tokens: {plain['ids'] == fast['ids']}; "
        f"log V and H differ by at most {gap:.1e}"
    )


if __name__ == "__main__":
    main()
