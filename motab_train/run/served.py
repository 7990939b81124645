"""A served teacher is known by what it computes, since its URL and name say nothing of that."""

import asyncio
import json
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from motab_train.engines.reference import PROBE_TEXT
from motab_train.run.setup import Examined, Setup
from motab_train.store.fingerprint import Fingerprint
from motab_train.store.migrations import stored_stages

if TYPE_CHECKING:
    from motab_train.engines.remote import RemoteTeacher

# The mean change in a token's score, as a share of the scores' spread, that is still rounding.
_TOLERANCE = 0.03


async def connected(setup: Setup) -> "RemoteTeacher":
    from motab_train.engines.remote import RemoteTeacher

    chat = setup.chat("teacher")
    teacher = RemoteTeacher(setup.recipe.teacher, setup.written.teacher_model)
    top_k, target_k = setup.scored_tokens
    try:
        await teacher.connect(chat.encode(PROBE_TEXT), top_k, target_k, len(chat.vocabulary.pieces))
    except BaseException:
        await teacher.close()
        raise
    return teacher


def identified(stage: Examined) -> Examined:
    """With each server in its fingerprint, unless the stage has no round left to write."""
    setup, folder = stage.setup, stage.setup.folder
    if all(folder.trajectories(round).exists() for round in setup.rounds):
        return stage
    stored = stored_stages(folder) if folder.info() and folder.has_results() else {}
    earlier = [inputs for first, inputs in sorted(stored.items()) if first <= setup.first_round]
    fingerprint = dict(setup.fingerprint)
    for taught in setup.by_teacher():
        if taught.recipe.teacher.url:
            fingerprint |= asyncio.run(_identity(taught, earlier[-1] if earlier else {}))
    return replace(stage, setup=replace(setup, fingerprint=fingerprint))


async def _identity(taught: Setup, stored: Fingerprint) -> Fingerprint:
    teacher = await connected(taught)
    try:
        scores = await teacher.probe_scores(taught.chat("teacher").encode(PROBE_TEXT))
    finally:
        await teacher.close()
    key = f"{taught.teacher_key}.model"
    identity = {f"{key}:weights": teacher.weights} if teacher.weights else {}
    if scores:
        old = stored.get(f"{key}:scores")
        is_same = old is not None and _agree(json.loads(old), scores)
        new = json.dumps([round(score, 3) for score in scores])
        identity[f"{key}:scores"] = old if old and is_same else new
    return identity


def _agree(old: list[float], new: list[float]) -> bool:
    count = min(len(old), len(new))
    drift = np.abs(np.subtract(old[:count], new[:count])).mean()
    return bool(drift <= _TOLERANCE * np.std(old))
