"""MOTAB: monitor the student, backtrack at the first breach, and stitch on a correction."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from motab_train.methods.attempt import (
    Attempt,
    backtrack_point,
    boundary,
    is_needless,
    own_revision,
)
from motab_train.methods.protocols import (
    PAPER,
    Decisions,
    Method,
    Sample,
    ScoredStep,
    Task,
    Windows,
    Workload,
    token_ids,
)
from motab_train.methods.rft import keep_if_correct

__all__ = ["METHOD", "backtrack_point", "boundary", "correct", "monitor", "variant", "write"]


async def monitor(task: Task, decisions: Decisions = PAPER) -> Sample:
    attempt, windows, end = Attempt._of(task.recipe, decisions), task.student.windows(), None
    async for written in windows:
        window = await task.teacher.score(written, after=attempt.standing())
        if all(attempt.add(step) for step in window.steps):
            if window.over:
                end = window.end
                break
        elif revision := await own_revision(task, attempt, windows):
            attempt.withdraw(revision)
            windows.resume(after=attempt.steps)
        else:
            return await correct(task, attempt.steps, windows, decisions)
    sample = Sample(attempt.steps, end, untrained=attempt.untrained)
    checked = task.recipe.motab.breach_on_wrong and task.gradable and attempt.weakest()
    if checked and not await task.is_correct(sample):
        sample = await correct(task, attempt.steps[: attempt.weakest()], windows, decisions)
        later, however = attempt.steps[attempt.weakest() :], task.recipe.motab.revision_text
        rest = "".join(step.text + however * bool(step.revision) for step in later)
        return replace(sample, breach_cause="answer", after_breach=rest)
    return sample


async def correct(
    task: Task,
    steps: Sequence[ScoredStep],
    windows: Windows | None = None,
    decisions: Decisions = PAPER,
) -> Sample:
    """The sample for a trajectory whose last step is a breach."""
    settings, attempt = task.recipe.motab, Attempt._of(task.recipe, decisions, steps)
    breach, backtrack = len(steps), attempt.backtrack()
    stitch = settings.stitch and not (windows and await is_needless(task, attempt, windows))
    kept = breach if stitch else backtrack - 1
    context, ids = attempt.standing(before=backtrack), token_ids(steps[:kept])
    # A correction that begins inside the reasoning must find the sample's reasoning still open.
    before_close = task.student.before_close
    kept_tokens = before_close(ids) if before_close(token_ids(context)) is None else None
    revision = task.student.encode(settings.revision_text) if stitch else []
    correction = await decisions.correction(task, context, ids[:kept_tokens] + revision)
    return Sample(
        steps,
        correction.end,
        tail=revision + correction.ids,
        kept=kept,
        kept_tokens=kept_tokens,
        untrained=[*attempt.untrained, breach - 1] if settings.train_on == "safe" else [],
        breach=breach,
        backtrack=backtrack,
        correction=correction.text,
    )


async def write(task: Task, decisions: Decisions = PAPER) -> Sample:
    sample = await decisions.sample(task, await monitor(task, decisions))
    return await keep_if_correct(task, sample) if task.recipe.motab.drop_wrong else sample


METHOD = Method(
    write,
    needs_answers=lambda recipe: recipe.motab.drop_wrong,
    reads=["motab"],
    options={},
    decisions=PAPER,
    workload=lambda _: Workload(few_turns=True, student_scores=False),
    is_random=lambda r: bool(r.student.temperature or r.motab.target_backtrack_rate),
)


def variant(*, options: Mapping[str, Any] | None = None, **decisions: Any) -> Method:
    """MOTAB with a `boundary`, `backtrack`, `correction` or `sample` of your own."""
    own = Decisions(**decisions)
    return replace(METHOD, write=partial(write, decisions=own), decisions=own, options=options)
