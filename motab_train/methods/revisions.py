"""`motab.self_revisions`: what happens when the student writes the revision text itself."""

from motab_train.methods.attempt import Attempt
from motab_train.methods.protocols import Task, Windows, token_ids


async def own_revision(task: Task, attempt: Attempt, windows: Windows) -> tuple[int, ...]:
    """The tokens with which the student takes back its last step, if it does and still may."""
    settings = task.recipe.motab
    if attempt.revisions >= settings.self_revisions:
        return ()
    revision = await windows.spells(settings.revision_text, after=attempt.steps)
    if not revision:
        return ()
    # With its close withdrawn, the student would be answering while the teacher still reasons.
    closed_now, closed_then = (
        task.student.before_close(token_ids(steps)) is not None
        for steps in (attempt.steps, attempt.standing(before=attempt.backtrack()))
    )
    return revision if closed_now == closed_then else ()


async def is_needless(task: Task, attempt: Attempt, windows: Windows) -> bool:
    """Whether the last step, a breach, itself begins with the revision text."""
    settings = task.recipe.motab
    return settings.self_revisions > 0 and bool(
        await windows.spells(settings.revision_text, after=attempt.steps[:-1])
    )
