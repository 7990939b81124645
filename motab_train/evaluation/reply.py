"""Telling a response's reply from its reasoning, when there is only the text."""

import re

_OPEN = re.compile(
    r"<(?:seed:)?think(?:ing)?>|◁think▷|\[THINK\]|<\|begin_of_thought\|>"
    r"|<\|channel\|>(?:analysis|commentary)|\Aanalysis(?=<\|message\|>|[A-Z])"
)
# Decoded without its special tokens, gpt-oss's header runs together as "assistantfinal".
_CLOSE = re.compile(
    r"</(?:seed:)?think(?:ing)?>|◁/think▷|\[/THINK\]|<\|end_of_thought\|>|assistantfinal"
    r"|<\|channel\|>final ?(?:<\|constrain\|>\w*)?<\|message\|>"
)
_END_OF_TURN = re.compile(r"(?:<[|\uff5c][\w\u2581]+[|\uff5c]>|</s>|<end_of_turn>|<eos>)\Z")


def reply_of(response: str) -> str:
    """What follows the reasoning; nothing when the response stops inside it.

    A template may open the reasoning in the prompt, so a close needs no opening.
    """
    reply = _CLOSE.split(response)[-1]
    if _OPEN.search(reply):
        return ""
    reply = reply.strip()
    while end := _END_OF_TURN.search(reply, max(0, len(reply) - 64)):
        reply = reply[: end.start()].rstrip()
    return reply
