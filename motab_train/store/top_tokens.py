"""The teacher's top tokens, as a trajectory's `extra` stores them: a row for each trained token."""

import base64
from collections.abc import Mapping
from typing import Any

import numpy as np


def encode(ids: bytes, logprobs: bytes) -> dict[str, str]:
    return {
        "top_ids": base64.b64encode(ids).decode(),
        "top_logprobs": base64.b64encode(logprobs).decode(),
    }


def decode(extra: Mapping[str, Any], rows: int) -> tuple[np.ndarray, np.ndarray] | None:
    if "top_ids" not in extra:
        return None
    ids = np.frombuffer(base64.b64decode(extra["top_ids"]), "<i4")
    logprobs = np.frombuffer(base64.b64decode(extra["top_logprobs"]), "<f4")
    return ids.reshape(rows, -1), logprobs.reshape(rows, -1)
