"""Targets in a trajectory's `extra`, where `teacher.top_tokens` and both releases put them.

They are stored flat, with neither their positions nor the number of tokens to a row.
"""

import numpy as np

from motab_train.errors import UserError
from motab_train.store import top_tokens
from motab_train.store._targets import Targets
from motab_train.store.trajectory import Trajectory


def by_position(sample: Trajectory) -> Targets | None:
    """The rows must be one for each trained token, or one for each token after the prompt."""
    if (flat := top_tokens.decode(sample.extra, rows=1)) is None:
        return None
    ids, logprobs = flat[0][0], flat[1][0]
    response = np.arange(len(sample.token_ids)) >= sample.prompt_length
    trained = np.zeros_like(response)
    for start, end in sample.loss_spans:
        trained[start:end] = True
    # The teacher lists a row's likeliest token first, so a rise is the start of a row.
    rises = np.flatnonzero(logprobs[1:] > logprobs[:-1]) + 1
    width = int(np.gcd.reduce([len(ids), *rises]))
    fitting = [mask for mask in (trained, response) if mask.sum() * width == len(ids)]
    says_nothing = width == 1 or (len(rises) < 8 and (trained == response).all())
    if not fitting and not (says_nothing and len(ids) % trained.sum() == 0):
        raise UserError(
            f"Trajectory {sample.id} has top tokens for {len(ids) // width} positions, but "
            f"{response.sum()} tokens after its prompt and {trained.sum()} trained ones. Give "
            "teacher.top_tokens the whole sample, or leave it out and set loss.kind."
        )
    mask = fitting[0] if fitting else trained
    return Targets(mask, ids.reshape(mask.sum(), -1), logprobs.reshape(mask.sum(), -1))
