"""Moving the trainer's weights into the student engine, and proving that they arrived."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from motab_train.errors import RunError

if TYPE_CHECKING:
    import torch

    from motab_train.engines.engine import Engine

# Limits on the mean absolute gap in nats. In bfloat16, rounding alone gives a few hundredths.
MAX_GAP = {"float32": 2e-3, "bfloat16": 0.2}


@dataclass(frozen=True)
class Reading:
    """Both models' log-probabilities for the same tokens."""

    trainer: np.ndarray
    engine: np.ndarray

    @property
    def gap(self) -> float:
        return _distance(self.trainer, self.engine)


def push_weights(engine: "Engine", weights: Iterator[tuple[str, "torch.Tensor"]]) -> None:
    """Wakes a sleeping engine with new weights. It has discarded its own, so order matters."""
    engine.wake("weights")
    engine.load_weights(weights)
    unread = next(weights, None)
    if unread is not None:
        raise RunError(f"vLLM stopped reading the student's weights at {unread[0]}.")
    engine.llm.apply_model(_repack_cpu_experts)
    engine.reset_prefix_cache()
    engine.wake("kv_cache")


def _repack_cpu_experts(model: "torch.nn.Module") -> None:
    """vLLM's CPU kernel reads experts in a layout of its own, which only a first load makes."""
    for layer in model.modules():
        method = getattr(layer, "quant_method", None)
        kernel = getattr(method, "moe_kernel", None)
        experts = getattr(kernel, "fused_experts", None)
        if experts is None:
            continue
        if type(experts).__name__.endswith("CPUUnquantizedExperts") and hasattr(layer, "w2_weight"):
            experts.process_weights_after_loading(layer)


async def engine_logprobs(engine: "Engine", ids: Sequence[int]) -> np.ndarray:
    rows = await engine.prompt_logprobs(ids)
    return np.array([row[token] for row, token in zip(rows, ids[1:], strict=True)])


def check_sync(now: Reading, before: Reading | None, dtype: str) -> None:
    """Raises unless the engine has the trainer's present weights.

    A round's update can be smaller than bfloat16's noise, so the gap alone cannot show a stale
    engine. But an engine repeats itself exactly: it must have moved if the trainer has, and
    towards the trainer once the move stands clear of the noise.
    """
    if not now.gap <= MAX_GAP[dtype]:
        raise RunError(
            f"After the weight sync, the engine's log-probabilities are {now.gap:.3g} from the "
            f"trainer's; the limit for {dtype} is {MAX_GAP[dtype]:g}. They are not the same model."
        )
    if before is None:
        return
    trainer_moved = np.mean(now.trainer != before.trainer) > 0.5
    frozen = trainer_moved and np.array_equal(now.engine, before.engine)
    clear_move = _distance(now.trainer, before.trainer) > 4 * before.gap + 1e-5
    nearer_to_previous = _distance(now.engine, before.trainer) < now.gap
    if frozen or (clear_move and nearer_to_previous):
        raise RunError(
            "After the weight sync, the engine still answers like the previous student. Its "
            "weights are stale."
        )


def _distance(first: np.ndarray, second: np.ndarray) -> float:
    return float(np.abs(first - second).mean())
