"""The scorer in plain torch, a tile of rows at a time."""

import torch

# 16 MiB of float32: small enough to stay in a CPU's cache, and large enough to hide the cost of
# each call. Counting logits, not rows, gives small vocabularies tall tiles.
_TILE_LOGITS = 2**22
_GROUP = 64  # columns; see `_largest`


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
    vocabulary = logits.shape[1]
    tile_rows = max(1, _TILE_LOGITS // vocabulary)

    logprobs = _target_logprobs(logits, targets, tile_rows, top)
    sums.index_add_(0, step_ids, logprobs.double())

    for opening in opens.nonzero().flatten().split(tile_rows):
        best, _ = _largest(logits.index_select(0, opening), min(top_k, vocabulary))
        # topk ranks NaN and +inf first, so a broken row reaches the softmax and comes out NaN.
        entropy = torch.special.entr(best.float().softmax(dim=1)).sum(dim=1)
        entropies.index_copy_(0, step_ids[opening], entropy)
    return logprobs


def _largest(tile: torch.Tensor, k: int) -> tuple[torch.Tensor, torch.Tensor]:
    """`topk`, which on CPU is not vectorised, where a maximum is.

    The k largest entries lie in the k groups of columns with the largest maxima, or among the
    columns that fill no group. So only those are ranked.
    """
    rows, vocabulary = tile.shape
    groups = vocabulary // _GROUP
    if groups < 4 * k:
        return tile.topk(k)
    maxima = tile[:, : groups * _GROUP].unflatten(1, (groups, _GROUP)).amax(2)
    starts = maxima.topk(k, sorted=False).indices * _GROUP
    grouped = (starts[:, :, None] + torch.arange(_GROUP, device=tile.device)).flatten(1)
    rest = torch.arange(groups * _GROUP, vocabulary, device=tile.device).expand(rows, -1)
    columns = torch.cat([grouped, rest], dim=1)
    values, places = tile.gather(1, columns).topk(k)
    return values, columns.gather(1, places)


def _write_top(tile: torch.Tensor, ids: torch.Tensor, logprobs: torch.Tensor) -> None:
    k = min(ids.shape[1], tile.shape[1])
    logprobs[:, k:] = -torch.inf
    logprobs[:, :k], ids[:, :k] = _largest(tile, k)
    ids.masked_fill_(logprobs.isneginf(), 0)


def _target_logprobs(
    logits: torch.Tensor,
    targets: torch.Tensor,
    tile_rows: int,
    top: tuple[torch.Tensor, torch.Tensor] | None,
) -> torch.Tensor:
    logprobs = logits.new_empty(len(logits), dtype=torch.float32)
    # One buffer for every tile: fresh memory costs more in page faults than the arithmetic does.
    buffer = logits.new_empty(logits[:tile_rows].shape, dtype=torch.float32)
    for start in range(0, len(logits), tile_rows):
        rows = slice(start, start + tile_rows)
        tile = buffer[: len(logits) - start].copy_(logits[rows])
        # One call, though it writes more than we need: threads wait for each other after every
        # call, and on cores shared with the engines that waiting outweighs the arithmetic.
        torch.log_softmax(tile, dim=1, out=tile)
        logprobs[rows] = tile.gather(1, targets[rows, None]).flatten()
        if top:
            _write_top(tile, top[0][rows], top[1][rows])
    return logprobs
