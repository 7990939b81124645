"""MOTAB: monitor the student, backtrack at the first breach, and stitch on a correction.

This is the paper's Algorithm 1. `self_revisions`, `breach_on_wrong` and `stitch: both` are ours.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from motab_train.methods.monitoring import Monitored, is_needless_revision, own_revision
from motab_train.methods.protocols import (
    PAPER,
    Decisions,
    Method,
    Sample,
    Task,
    Windows,
    Workload,
    token_ids,
)
from motab_train.methods.rft import keep_if_correct


async def write(task: Task, decisions: Decisions = PAPER) -> Sample:
    sample = await monitor(task, decisions)
    sample = await decisions.sample(task, sample)
    return await keep_if_correct(task, sample) if task.recipe.motab.drop_wrong else sample


async def monitor(task: Task, decisions: Decisions = PAPER) -> Sample:
    """The student writes a window of steps at a time, until the teacher finds one unsafe."""
    monitored = Monitored(task.recipe, decisions)
    windows = task.student.windows()
    end = None
    async for written in windows:
        window = await task.teacher.score(written, after=monitored.standing())
        all_safe = monitored.add_until_unsafe(window.steps)
        if not all_safe:
            revision = await own_revision(task, monitored, windows)
            if not revision:
                return await _correct(task, monitored, windows)
            monitored.withdraw(revision)
            windows.resume(after=monitored.steps)
        elif window.over:
            end = window.end
            break

    sample = Sample(monitored.steps, end, untrained=monitored.untrained)
    if task.recipe.motab.breach_on_wrong and task.gradable:
        return await _correct_if_wrong(task, monitored, windows, sample)
    return sample


async def _correct(task: Task, monitored: Monitored, windows: Windows) -> Sample:
    """The sample for an answer whose last step is a breach."""
    settings = task.recipe.motab
    breach = len(monitored.steps)
    backtrack = monitored.backtrack()
    stitch = settings.stitch and not await is_needless_revision(task, monitored, windows)

    # The teacher reads only the steps before l*. A stitched sample keeps the mistake too.
    context = monitored.standing(before=backtrack)
    kept = breach if stitch else backtrack - 1
    kept_ids = token_ids(monitored.steps[:kept])
    revision = task.student.encode(settings.revision_text) if stitch else []

    # A correction that begins inside the reasoning must find the sample's reasoning still open.
    is_reasoning = task.student.before_close(token_ids(context)) is None
    kept_tokens = task.student.before_close(kept_ids) if is_reasoning else None

    follows = kept_ids[:kept_tokens] + revision
    correction = await monitored.decisions.correction(task, context, follows)
    return Sample(
        monitored.steps,
        correction.end,
        tail=revision + correction.ids,
        kept=kept,
        kept_tokens=kept_tokens,
        untrained=[*monitored.untrained, breach - 1] if settings.train_on == "safe" else [],
        breach=breach,
        backtrack=backtrack,
        correction=correction.text,
        twin=(backtrack - 1, len(revision)) if stitch and settings.stitch == "both" else None,
    )


async def _correct_if_wrong(
    task: Task, monitored: Monitored, windows: Windows, sample: Sample
) -> Sample:
    """A wrong answer whose steps were all safe breaches at the weakest of them."""
    breach = monitored.weakest()
    if not breach or await task.is_correct(sample):
        return sample
    breached = Monitored(task.recipe, monitored.decisions, monitored.steps[:breach])
    corrected = await _correct(task, breached, windows)
    return replace(corrected, breach_cause="answer", after_breach=monitored.text_after(breach))


METHOD = Method(
    write,
    needs_answers=lambda recipe: bool(recipe.motab.drop_wrong),
    reads=["motab"],
    options={},
    decisions=PAPER,
    workload=lambda _: Workload(few_turns=True, student_scores=False),
    is_random=lambda recipe: bool(recipe.student.temperature or recipe.motab.calibrates),
)


def variant(
    *, options: Mapping[str, object] | None = None, **decisions: Callable[..., Any]
) -> Method:
    """MOTAB with a `boundary`, `backtrack`, `correction` or `sample` of your own."""
    own = Decisions(**decisions)
    return replace(METHOD, write=partial(write, decisions=own), decisions=own, options=options)
