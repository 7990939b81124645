"""`train.mix`: the user's conversations, as samples."""

import logging
import random
from collections import Counter

from motab_train.chat import ChatModel
from motab_train.chat.replies import empty_reasoning, reply_ids, split_reply, without_end
from motab_train.data import read_conversations
from motab_train.data.conversations import Reply
from motab_train.errors import UserError
from motab_train.reporting.summary import reasons
from motab_train.run.setup import Setup
from motab_train.store import migrations
from motab_train.store.trajectory import Trajectory

log = logging.getLogger(__name__)


def mixed_samples(setup: Setup) -> list[Trajectory]:
    """In the order in which the rounds take them."""
    recipe, chat = setup.recipe, setup.chat("student")
    path = recipe.train.mix.path
    if not path:
        return []
    as_begun = migrations.mix_as_begun(setup.folder, setup.written)
    if as_begun:
        return as_begun

    replies, skipped = read_conversations(path, recipe.data.encoding)
    samples = []
    notes: Counter[str] = Counter()
    for number, reply in enumerate(replies):
        text = _text(chat, reply, notes)
        sample = _as_sample(chat, reply, text, number) if text else None
        if sample is None:
            skipped["no answer after its reasoning"] += 1
        elif len(sample.token_ids) > recipe.max_length:
            skipped["too long for max_length"] += 1
        else:
            samples.append(sample)

    summary = f"train.mix: {skipped.total():,} of {skipped.total() + len(samples):,} are skipped"
    if skipped.total() > len(samples):
        raise UserError(f"{summary}: {reasons(skipped)}. Mend {path}, or take those rows out.")
    if skipped:
        log.warning("%s: %s.", summary, reasons(skipped))
    for note, count in notes.items():
        log.info("train.mix: %s %s.", f"{count:,}", note)
    random.Random(f"{recipe.seed}/mix").shuffle(samples)
    return samples


def _text(chat: ChatModel, reply: Reply, notes: Counter[str]) -> str:
    """With its reasoning in <think>, if the student is to have it. Empty if it has no answer."""
    text = without_end(chat, reply.text)
    inline, answer = split_reply(chat, text)
    if not answer.strip():
        return ""
    reasoning = "\n\n".join(dict.fromkeys(filter(None, [reply.reasoning, inline])))
    if chat.format.thinks:
        if not reasoning:
            notes["have no reasoning, so their empty block is not trained"] += 1
        return f"<think>\n{reasoning}\n</think>\n\n{answer}" if reasoning else answer
    # A model that has no such mode learns a <think> in the text as it would any other words.
    is_switched_off = chat.format.template_kwargs.get("enable_thinking") is False
    if reply.reasoning or (inline and is_switched_off):
        notes["have reasoning, which is left out, since the student does not think"] += 1
    return answer if is_switched_off else text


def _as_sample(chat: ChatModel, reply: Reply, text: str, number: int) -> Trajectory:
    question = reply.question
    history = tuple(
        (role, without_end(chat, said) if role == "assistant" else said)
        for role, said in question.history
    )
    prompt = chat.prompt(question.question, history).ids
    response = reply_ids(chat, text)
    ids = [*prompt, *response]
    return Trajectory(
        id=f"mix-{number}",
        question_id=question.id,
        round=0,
        method="mix",
        question=question.question,
        history=list(history),
        token_ids=ids,
        prompt_length=len(prompt),
        loss_spans=[(len(prompt) + empty_reasoning(chat, response), len(ids))],
        text=text,
        teacher_prompt=None,
        steps=[],
        finished=True,
    )
