"""The Triton kernel as compiled for sm_80 and sm_90, and on a GPU its share of copy bandwidth.

It needs only torch and triton: `PYTHONPATH=kernels python -m benchmarks.kernel`.
"""

import argparse

import torch
from triton.testing import do_bench

from benchmarks.scoring import QWEN_VOCABULARY, TOP_K, every_row, random_inputs
from motab_kernels import empty_top, score_chunk
from motab_kernels.inspection import compile_facts


def print_compile_facts(capability: int, vocabulary: int, target_k: int) -> None:
    facts = compile_facts(capability, vocabulary, target_k=target_k)
    print(f"sm_{capability}, bf16, a vocabulary of {vocabulary:,}, {target_k} soft targets a row")
    print(f"  registers a thread        {facts.registers}")
    print(f"  spilled bytes             {facts.spill_bytes}")
    print(f"  128-bit loads             {facts.vector_loads}")
    print(f"  their reads of each logit {facts.reads_per_logit:g}")
    print(f"  narrower loads            {facts.narrow_loads}")
    print(f"  offset bits               {facts.offset_bits}")


def print_bandwidth(rows: int, vocabulary: int, step_rows: int) -> None:
    device = torch.device("cuda")
    logits, targets = random_inputs(rows, vocabulary, device)
    positions = torch.arange(rows, device=device)
    step_ids, opens = positions // step_rows, positions % step_rows == 0
    sums = torch.zeros(int(step_ids[-1]) + 1, dtype=torch.float64, device=device)
    entropies = torch.zeros_like(sums, dtype=torch.float32)
    destination = torch.empty_like(logits)

    kernel_ms = do_bench(lambda: score_chunk(logits, targets, step_ids, opens, sums, entropies))
    top = empty_top(logits, TOP_K)
    soft_ms = do_bench(
        lambda: score_chunk(logits, targets, step_ids, opens, sums, entropies, top=top)
    )
    copy_ms = do_bench(lambda: destination.copy_(logits))
    plain_ms = do_bench(lambda: every_row(logits, targets))
    # A copy moves each byte twice, in and out; the kernel only reads.
    kernel_rate = logits.nbytes / kernel_ms / 1e6
    copy_rate = 2 * logits.nbytes / copy_ms / 1e6
    print(f"{torch.cuda.get_device_name()}, {rows:,} rows, a step every {step_rows} rows")
    print(f"  kernel {kernel_rate:,.0f} GB/s, copy {copy_rate:,.0f} GB/s")
    print(f"  share of copy bandwidth {kernel_rate / copy_rate:.0%}")
    print(f"  {plain_ms / kernel_ms:.1f}x as fast as log_softmax with topk")
    print(f"  with soft targets {soft_ms / kernel_ms:.2f}x the time")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=4_096)
    parser.add_argument("--vocabulary", type=int, default=QWEN_VOCABULARY)
    parser.add_argument("--step-rows", type=int, default=64)
    args = parser.parse_args()

    for capability in (80, 90):
        for target_k in (0, TOP_K):
            print_compile_facts(capability, args.vocabulary, target_k)
    if torch.cuda.is_available():
        print_bandwidth(args.rows, args.vocabulary, args.step_rows)
    else:
        print("No GPU, so bandwidth was not measured.")


if __name__ == "__main__":
    main()
