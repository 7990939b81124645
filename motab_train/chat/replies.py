"""A ready-made reply, in the ids that the model itself would have written."""

import re
from bisect import bisect_right

from motab_train.chat.formats import REASONING_FIELDS
from motab_train.chat.model import ChatModel
from motab_train.chat.template import Message, TemplateRefusal

_QUESTION = "ProbeQuestion"
# Other models' ends of turn. `</s>` may also close a tag.
_ENDS = (
    r"<\|(?:im_end|endoftext|eot_id|end_of_text|end|return|eos)\|>|<end_of_turn>|<eos>"
    r"|<\uff5cend.of.sentence\uff5c>"
)


def without_end(chat: ChatModel, text: str) -> str:
    """A reply that spells its own end marker must not get a second."""
    ends = [_ENDS, *(re.escape(chat.decode([stop])) for stop in chat.stop_ids)]
    if "<s>" not in text:
        ends.append("</s>")
    return re.sub(rf"(?:(?:{'|'.join(ends)})\s*)+\Z", "", text)


def split_reply(chat: ChatModel, reply: str) -> tuple[str, str]:
    """Its reasoning and its answer, by <think> and </think>, or as the model marks its own."""
    own = chat.format.reasoning_open.strip(), chat.format.reasoning_close.strip()
    for opening, close in (own, ("<think>", "</think>")):
        if close and close in reply:
            reasoning, _, answer = reply.partition(close)
            return reasoning.strip().removeprefix(opening).strip(), answer.lstrip()
    for opening in (own[0], "<think>"):
        if opening and reply.lstrip().startswith(opening):  # it was cut off
            return reply.strip().removeprefix(opening).strip(), ""
    return "", reply


def empty_reasoning(chat: ChatModel, ids: list[int]) -> int:
    """How many tokens of `reply_ids` only close a reasoning that is not there."""
    response = chat.vocabulary.spell(ids)
    close = chat.find_close(response)
    if close is None or response.data[: close[0]].strip():
        return 0
    answer = len(response.data) - len(response.data[close[1] :].lstrip())
    return bisect_right(response.offsets, answer) - 1


def reply_ids(chat: ChatModel, reply: str) -> list[int]:
    """What follows any `chat.prompt(...)`: the reply's reasoning, its answer, the end of turn."""
    format = chat.format
    reasoning, answer = split_reply(chat, reply)
    turn = {"role": "assistant", "content": answer if format.thinks else reply}
    if format.thinks:
        turn |= dict.fromkeys(REASONING_FIELDS, reasoning)
    parts = {"role": "assistant", "reasoning": reasoning, "answer": answer}
    (turn, parts), literals = chat.mask_markers([turn, parts])
    text = _by_template(chat, turn)
    needed = (parts["reasoning"], format.reasoning_close.strip(), parts["answer"].strip())
    if text is None or not all(part in text for part in needed):
        # Many templates drop reasoning even from the last turn, and some show no reply at all.
        close = format.reasoning_close
        if reasoning and not close:
            close = "\n\n"
        text = parts["reasoning"] + close + parts["answer"]
    return [*chat.vocabulary.encode_markup(text, literals), chat.end_of_turn]


def _by_template(chat: ChatModel, turn: Message) -> str | None:
    """The text between the prompt and the end of turn, if the template writes both."""
    asked = chat.prompt(_QUESTION).text.rpartition(_QUESTION)[2]
    ends = "|".join(re.escape(chat.decode([stop])) for stop in chat.stop_ids)
    messages = [{"role": "user", "content": _QUESTION}, turn]
    try:
        text = chat.template.render(messages, chat.format.template_kwargs, prompt=False)
    except TemplateRefusal:
        return None
    found = re.search(f"{re.escape(_QUESTION + asked)}(.*?)(?:{ends})", text, re.DOTALL)
    return found[1] if found else None
