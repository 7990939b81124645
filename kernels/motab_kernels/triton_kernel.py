"""The fused kernel: one program a row, and one pass over the row's logits.

For any m, log p(target) = (x_target - m) - log sum_j exp(x_j - m). The pass keeps the largest
logit so far as m (the peak) and the sum (the mass), which it rescales by exp(m_old - m_new) when
the peak rises. Each lane has a peak and a mass of its own, merged after the pass, so threads need
not talk to each other inside the loop.

With w_j = exp(x_j - m) over the k largest logits and Z = sum_j w_j, the renormalised entropy is
-sum_j (w_j / Z) log(w_j / Z) = log Z - sum_j w_j (x_j - m) / Z. It depends on those logits' values
alone, so ties need no rule.

For soft targets, every row keeps its largest logits, and their ids too. One list serves both: it
is ranked after the pass, and the entropy and the targets each take as many as they need.
"""

import triton
import triton.language as tl


@triton.jit
def _keep_largest(
    best: tl.tensor, ids: tl.tensor, block: tl.tensor, columns: tl.tensor
) -> tuple[tl.tensor, tl.tensor]:
    """Swap the block's largest logits for the smallest of `best`, while that improves it.

    After the first few blocks hardly any logit beats the k-th best, so most blocks cost two
    reductions, where sorting them would cost dozens of exchanges.
    """
    slots = tl.arange(0, best.shape[0])
    # NaN has no rank. It still spoils the row's mass, and through that the entropy.
    block = tl.where(block == block, block, -float("inf"))
    largest = tl.max(block)
    weakest = tl.min(best)
    while largest > weakest:
        # One slot and one logit at a time, so that equal logits each count.
        slot = tl.max(tl.where(best == weakest, slots, -1))
        column = tl.max(tl.where(block == largest, columns, -1))
        best = tl.where(slots == slot, largest, best)
        ids = tl.where(slots == slot, column, ids)
        block = tl.where(columns == column, -float("inf"), block)
        largest = tl.max(block)
        weakest = tl.min(best)
    return best, ids


@triton.jit
def _ranks(best: tl.tensor, kept: tl.tensor) -> tl.tensor:
    """Each slot's place in falling order. Those from `kept` on are spare, and come last."""
    slots = tl.arange(0, best.shape[0])
    ranks = tl.where(slots < kept, -1, slots)
    for rank in range(kept):
        largest = tl.max(tl.where(ranks < 0, best, -float("inf")))
        slot = tl.max(tl.where((ranks < 0) & (best == largest), slots, -1))
        ranks = tl.where(slots == slot, rank, ranks)
    return ranks


@triton.jit
def _entropy(shifted: tl.tensor) -> tl.tensor:
    """The entropy of the softmax of logits whose largest is 0."""
    weights = tl.exp(shifted)
    total = tl.sum(weights)
    # 0 * -inf is NaN, where the limit is 0.
    return tl.log(total) - tl.sum(weights * tl.where(weights > 0, shifted, 0.0)) / total


# Only the logits' layout is worth specialising on. Anything else would compile again mid-run,
# when a chunk happens to have one step or its slice of a vector starts at an odd address.
@triton.jit(
    do_not_specialize=["steps", "top_k", "target_k"],
    do_not_specialize_on_alignment=[
        "targets",
        "step_ids",
        "opens",
        "sums",
        "entropies",
        "out",
        "top_ids",
        "top_logprobs",
    ],
)
def score_row(
    logits: tl.tensor,
    targets: tl.tensor,
    step_ids: tl.tensor,
    opens: tl.tensor,
    sums: tl.tensor,
    entropies: tl.tensor,
    out: tl.tensor,
    # Not `int`: Triton would read that as int32 and no longer notice a stride of 1, which is what
    # lets it vectorise the loads.
    row_stride: tl.tensor,
    column_stride: tl.tensor,
    vocabulary: tl.tensor,
    steps: tl.tensor,
    top_k: tl.tensor,
    LANES: tl.constexpr,
    LANE_WIDTH: tl.constexpr,
    SLOTS: tl.constexpr,
    top_ids: tl.tensor = None,
    top_logprobs: tl.tensor = None,
    target_k: tl.tensor = 0,
) -> None:
    # 32-bit offsets overflow after 14,134 rows of Qwen's vocabulary.
    row = tl.program_id(0).to(tl.int64)
    row_logits = logits + row * row_stride
    opening = tl.load(opens + row)

    places = tl.arange(0, LANES)[:, None] * LANE_WIDTH + tl.arange(0, LANE_WIDTH)[None, :]
    peaks = tl.full([LANES], -float("inf"), tl.float32)
    masses = tl.zeros([LANES], tl.float32)
    kept = tl.maximum(tl.where(opening, top_k, 0), target_k)
    ranks = tl.arange(0, SLOTS)
    # Spare slots hold +inf, so they are never the weakest and never filled.
    best = tl.where(ranks < kept, -float("inf"), float("inf"))
    ids = tl.zeros([SLOTS], tl.int32)

    for start in range(0, vocabulary, LANES * LANE_WIDTH):
        columns = start + places
        block = tl.load(
            row_logits + columns.to(tl.int64) * column_stride,
            mask=columns < vocabulary,
            other=-float("inf"),
        ).to(tl.float32)
        risen = tl.maximum(peaks, tl.max(block, axis=1))
        # A lane that has seen only -inf would compute -inf - -inf, which is NaN.
        shift = tl.where(risen == -float("inf"), 0.0, risen)
        masses = masses * tl.exp(peaks - shift) + tl.sum(tl.exp(block - shift[:, None]), axis=1)
        peaks = risen
        if kept > 0:
            best, ids = _keep_largest(best, ids, block, columns)

    # NaN, +inf (as inf - inf) and a row of nothing but -inf all leave NaN in the mass.
    peak = tl.max(peaks)
    mass = tl.sum(masses * tl.exp(peaks - peak))

    # The host cannot check indices without waiting for the GPU, so bad ones become NaN here.
    target = tl.load(targets + row)
    step = tl.load(step_ids + row)
    known_step = (step >= 0) & (step < steps)
    valid = known_step & (target >= 0) & (target < vocabulary)
    # One scalar load is cheaper than comparing every column with the target.
    chosen = tl.load(row_logits + target * column_stride, mask=valid, other=0.0).to(tl.float32)
    logprob = tl.where(valid, (chosen - peak) - tl.log(mass), float("nan"))
    tl.store(out + row, logprob)
    tl.atomic_add(sums + step, logprob.to(tl.float64), mask=known_step, sem="relaxed")

    if top_ids is not None:  # decided when compiling
        ranks = _ranks(best, kept)
        entries = row * target_k + ranks
        tl.store(top_ids + entries, ids, mask=ranks < target_k)
        tl.store(top_logprobs + entries, (best - peak) - tl.log(mass), mask=ranks < target_k)

    if opening:
        entropy = _entropy(tl.where(ranks < top_k, best - peak, -float("inf")))
        tl.store(entropies + step, tl.where(mass == mass, entropy, float("nan")), mask=known_step)
