"""The scorer against log-softmax, top-k and gather on every row: time and extra peak memory.

Run `python -m benchmarks.scoring` from the repository's root. It uses a GPU when there is one.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial
from itertools import accumulate

import torch
from torch.profiler import ProfilerActivity, profile

from motab_kernels import empty_top, resolve_backend, score_chunk, score_steps

QWEN_VOCABULARY = 151_936
TOP_K = 20


def every_row(logits: torch.Tensor, targets: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """What vLLM does for prompt log-probabilities, less its token ranks and Python objects."""
    logprobs = logits.log_softmax(dim=1, dtype=torch.float32)
    return logprobs.gather(1, targets[:, None]).flatten(), logprobs.topk(TOP_K).values


def with_soft_targets(logits: torch.Tensor, targets: torch.Tensor, step_rows: int) -> torch.Tensor:
    """The scores, and every row's likeliest tokens, whose log-probabilities are returned."""
    rows = torch.arange(len(logits), device=logits.device)
    top = empty_top(logits, TOP_K)
    sums = logits.new_zeros(len(logits), dtype=torch.float64)
    steps, opens = rows // step_rows, rows % step_rows == 0
    score_chunk(logits, targets, steps, opens, sums, sums.float(), TOP_K, top=top)
    return top[1]


def random_inputs(
    rows: int, vocabulary: int, device: torch.device
) -> tuple[torch.Tensor, torch.Tensor]:
    torch.manual_seed(0)
    logits = torch.empty(rows, vocabulary, dtype=torch.bfloat16, device=device).normal_(std=3)
    return logits, torch.randint(vocabulary, (rows,), device=device)


def seconds(work: Callable[[], object], device: torch.device) -> float:
    synchronize = torch.get_device_module(device).synchronize
    synchronize()
    start = time.perf_counter()
    work()
    synchronize()
    return time.perf_counter() - start


def extra_peak_bytes(work: Callable[[], object], device: torch.device) -> int:
    """The most tensor memory that `work` holds at once, beyond its inputs."""
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats()
        before = torch.cuda.memory_allocated()
        work()
        return torch.cuda.max_memory_allocated() - before
    # Resident memory would miss whatever the allocator reuses; the profiler sees every tensor.
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as profiler:
        work()
    events = profiler.profiler.kineto_results.events()
    changes = [event for event in events if event.name() == "[memory]"]
    changes.sort(key=lambda event: event.start_ns())
    return max(accumulate(change.nbytes() for change in changes))


def check_agreement(logits: torch.Tensor, targets: torch.Tensor, offsets: list[int]) -> None:
    logprobs, top = every_row(logits, targets)
    steps = logprobs.tensor_split(offsets[1:-1])
    values = torch.stack([step.mean().exp() for step in steps])
    entropies = torch.distributions.Categorical(logits=top[offsets[:-1]]).entropy()
    scores = score_steps(logits, targets, offsets, TOP_K)
    torch.testing.assert_close(scores, (values, entropies), rtol=1e-3, atol=0)
    torch.testing.assert_close(with_soft_targets(logits, targets, 64), top, rtol=0, atol=1e-3)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=4_096)
    parser.add_argument("--vocabulary", type=int, default=QWEN_VOCABULARY)
    parser.add_argument("--step-rows", type=int, default=64)
    parser.add_argument("--repeats", type=int, default=3)
    args = parser.parse_args()

    device = torch.device("cuda" if torch.cuda.is_available() else "cpu")
    logits, targets = random_inputs(args.rows, args.vocabulary, device)
    offsets = [*range(0, args.rows, args.step_rows), args.rows]
    # This also warms both sides up.
    check_agreement(logits, targets, offsets)

    sides = [
        partial(every_row, logits, targets),
        partial(score_steps, logits, targets, offsets, TOP_K),
        partial(with_soft_targets, logits, targets, args.step_rows),
    ]
    # The sides take turns, so that a change in the machine's load falls on both.
    laps = [[seconds(side, device) for side in sides] for _ in range(args.repeats)]
    baseline_time, scorer_time, soft_time = map(min, zip(*laps, strict=True))
    baseline_bytes, scorer_bytes, soft_bytes = (extra_peak_bytes(side, device) for side in sides)

    hardware = f"CPU, threads: {torch.get_num_threads()}"
    if device.type == "cuda":
        hardware = torch.cuda.get_device_name()
    print(f"{args.rows:,} x {args.vocabulary:,} bf16, a step every {args.step_rows} rows")
    print(f"{hardware}; {resolve_backend('auto', device)} backend; best of {args.repeats}")
    print(f"every row    {baseline_time * 1e3:10.2f} ms {baseline_bytes / 2**20:10.2f} MiB extra")
    print(f"score_steps  {scorer_time * 1e3:10.2f} ms {scorer_bytes / 2**20:10.2f} MiB extra")
    print(f"soft targets {soft_time * 1e3:10.2f} ms {soft_bytes / 2**20:10.2f} MiB extra")
    print(
        f"{baseline_time / scorer_time:.1f}x as fast, "
        f"with {scorer_bytes / baseline_bytes:.2%} of the extra memory; "
        f"{baseline_time / soft_time:.1f}x as fast with soft targets"
    )


if __name__ == "__main__":
    main()
