"""Launching the fused kernel."""

import torch
import triton

from motab_kernels.triton_kernel import score_row

# A lane is one 16-byte load of bf16, and each of the 256 threads has two in flight.
LANES = 512
LANE_WIDTH = 8
WARPS = 8


def score_rows(
    logits: torch.Tensor,
    targets: torch.Tensor,
    step_ids: torch.Tensor,
    opens: torch.Tensor,
    sums: torch.Tensor,
    entropies: torch.Tensor,
    top_k: int,
    top: tuple[torch.Tensor, torch.Tensor] | None = None,
) -> torch.Tensor:
    """`score_chunk`, on arguments that it has checked."""
    arguments = launch_arguments(logits, targets, step_ids, opens, sums, entropies, top_k, top)
    if len(logits):
        # Triton launches on the current device, wherever the tensors are.
        with torch.cuda.device_of(logits):
            score_row[(len(logits),)](**arguments)
    return arguments["out"]


def launch_arguments(
    logits: torch.Tensor,
    targets: torch.Tensor,
    step_ids: torch.Tensor,
    opens: torch.Tensor,
    sums: torch.Tensor,
    entropies: torch.Tensor,
    top_k: int,
    top: tuple[torch.Tensor, torch.Tensor] | None = None,
) -> dict[str, object]:
    """Everything that a launch passes, so that `inspection` can compile the very same kernel."""
    top_ids, top_logprobs, target_k = None, None, 0
    if top:
        top_ids, top_logprobs = top
        target_k = top_ids.shape[1]
    return {
        "logits": logits,
        "targets": targets.contiguous(),
        "step_ids": step_ids.contiguous(),
        "opens": opens.contiguous(),
        "sums": sums,
        "entropies": entropies,
        "out": logits.new_empty(len(logits), dtype=torch.float32),
        "row_stride": logits.stride(0),
        "column_stride": logits.stride(1),
        "vocabulary": logits.shape[1],
        "steps": len(sums),
        "top_k": top_k,
        "LANES": LANES,
        "LANE_WIDTH": LANE_WIDTH,
        "SLOTS": triton.next_power_of_2(max(top_k, target_k)),
        "top_ids": top_ids,
        "top_logprobs": top_logprobs,
        "target_k": target_k,
        "num_warps": WARPS,
    }
