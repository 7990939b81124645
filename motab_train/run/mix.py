"""`train.mix`: the user's conversations, as samples."""

import logging

from motab_train.chat.replies import reply_ids
from motab_train.data import read_conversations
from motab_train.errors import UserError
from motab_train.run.checks import some_ids
from motab_train.run.setup import Setup
from motab_train.store.trajectory import Trajectory

log = logging.getLogger(__name__)


def mixed_samples(setup: Setup) -> list[Trajectory]:
    """The conversations of `train.mix`, as samples whose reply is trained."""
    recipe, chat = setup.recipe, setup.chat("student")
    path = recipe.train.mix.path
    if not path:
        return []
    samples, long = [], []
    conversations = read_conversations(path, recipe.data.encoding)
    for number, (question, reply) in enumerate(conversations):
        prompt = chat.prompt(question.question, question.history).ids
        ids = [*prompt, *reply_ids(chat, reply)]
        if len(ids) > recipe.max_length:
            long.append(question.id)
            continue
        samples.append(
            Trajectory(
                id=f"mix-{number}",
                question_id=question.id,
                round=0,
                method="mix",
                question=question.question,
                history=list(question.history),
                token_ids=ids,
                prompt_length=len(prompt),
                loss_spans=[(len(prompt), len(ids))],
                text=reply,
                teacher_prompt=None,
                steps=[],
                finished=True,
            )
        )
    if not samples:
        raise UserError(f"train.mix.path: no conversation of {path} fits max_length. Raise that.")
    if long:
        log.warning(
            "train.mix: %d are too long for max_length, and are skipped: %s.",
            len(long),
            some_ids(long),
        )
    return samples
