"""Chat messages, in the spellings of OpenAI, ShareGPT, Alpaca and their kin."""

import re
from typing import Any

from motab_train.data.paths import plain_name
from motab_train.data.question import History
from motab_train.data.rows import BadRow
from motab_train.data.values import as_text, unpacked

ROLES = {
    **dict.fromkeys(("system", "developer"), "system"),
    **dict.fromkeys(("user", "human", "prompter"), "user"),
    **dict.fromkeys(("assistant", "gpt", "chatgpt", "model", "bot", "ai"), "assistant"),
}
_ROLE_KEYS = ("role", "from", "speaker")
_CONTENT_KEYS = ("content", "value", "text", "parts")
CHAT_COLUMNS = ("messages", "conversations", "conversation")
_TOOL = re.compile("tool|function|observation|ipython")
_MEDIA = re.compile("image|img|video|audio", re.IGNORECASE)
_MESSAGES_AS_TEXT = re.compile(r"""\s*(?:\[\s*)?\{\s*["'](?:role|from|content|value)["']\s*:""")
_LIST_AS_TEXT = re.compile(r"\s*\[\s*\{")

Turns = list[dict[str, Any]]


def as_turns(column: str, value: Any) -> Turns | None:
    """The messages that a cell holds, or None if it holds something else."""
    if isinstance(value, str):
        expected = _MESSAGES_AS_TEXT.match(value)
        if not expected and not _LIST_AS_TEXT.match(value):
            return None
        value = unpacked(value)
        # A question may open with some JSON, and go on in words.
        chat_column = plain_name(column) in CHAT_COLUMNS
        if isinstance(value, str) and (chat_column or (expected and "[" in expected[0])):
            raise BadRow(f"'{column}' is not valid JSON", "Write the messages as JSON.")
    if isinstance(value, dict) and (roles := _first(value, _ROLE_KEYS)) is not None:
        contents = _first(value, _CONTENT_KEYS)
        if not (isinstance(roles, list) and isinstance(contents, list)):
            return [value]
        # How `datasets` stores a sequence of objects.
        return [{"role": r, "content": c} for r, c in zip(roles, contents, strict=False)]
    is_chat = isinstance(value, list) and all(isinstance(turn, dict) for turn in value)
    return value if is_chat and (not value or _first(value[0], _ROLE_KEYS)) else None


def split_turns(turns: Turns) -> tuple[History, str | None]:
    """The last user message, and what precedes it. What follows is for the models to write."""
    roles = list(map(_role, turns))
    if "user" not in roles:
        return (), None
    last = len(roles) - 1 - roles[::-1].index("user")
    late = [turn for turn in turns[last:] if _role(turn) == "system"]
    return _history(turns[:last] + late), content_text(_first(turns[last], _CONTENT_KEYS))


def reply_text(turns: Turns) -> str | None:
    """The assistant's last turn, if it is the last of all, after its reasoning in <think>."""
    if not turns or _role(last := turns[-1]) != "assistant":
        return None
    text = content_text(_first(last, _CONTENT_KEYS))
    reasoning = as_text(_first(last, ("reasoning_content", "thinking", "reasoning")))
    return f"<think>\n{reasoning.strip()}\n</think>\n\n{text}" if text and reasoning else text


def earlier_turns(column: str, value: Any) -> History:
    """A column of history: messages, or Alpaca's pairs of a request and its reply."""
    if as_text(value) is None:
        return ()
    if (turns := as_turns(column, value := unpacked(value))) is not None:
        return _history(turns)
    turns = []
    for pair in value if isinstance(value, list) else [None]:
        if isinstance(pair, dict) and all(key.casefold() in ROLES for key in pair):
            by_role = {ROLES[key.casefold()]: text for key, text in pair.items()}
            pair = [by_role.get("user"), by_role.get("assistant")]
        if not isinstance(pair, (list, tuple)) or len(pair) != 2:
            cause = f"'{column}' is neither messages nor pairs of a request and its reply"
            raise BadRow(cause, f"If it is no dialogue, set data.ignore_columns={column}.")
        turns += [{"role": "user", "content": pair[0]}, {"role": "assistant", "content": pair[1]}]
    return _history(turns)


def content_text(content: Any) -> str | None:
    """A message's text, from text or from typed parts."""
    if not isinstance(content, (list, dict)):
        return as_text(content)
    texts = []
    for part in content if isinstance(content, list) else [content]:
        if isinstance(part, dict) and str(part.get("type") or "text").endswith("text"):
            part = _first(part, ("text", "value", "content"))
        if not isinstance(part, str):
            raise BadRow("a message is not all text", "The models read only text: remove the row.")
        texts.append(part)
    return as_text("\n".join(texts))


def _first(mapping: dict[str, Any], keys: tuple[str, ...]) -> Any:
    return next((mapping[key] for key in keys if mapping.get(key) is not None), None)


def _role(turn: dict[str, Any]) -> str:
    """Refuses a turn that the models cannot be shown, wherever in the dialogue it stands."""
    role = str(_first(turn, _ROLE_KEYS)).strip().casefold()
    parts = content if isinstance(content := _first(turn, _CONTENT_KEYS), list) else []
    kinds = " ".join(str(part.get("type")) for part in parts if isinstance(part, dict))
    kinds += " ".join(key for key in turn if turn[key])
    if _TOOL.search(f"{role} {kinds}".replace("tools", "")):
        cause = "calls a tool" if "call" in role or role in ROLES else "is a tool's result"
    elif _MEDIA.search(kinds):
        cause = "is not all text"
    elif not turn.keys() & _CONTENT_KEYS:
        cause = "has no 'content'"
    elif role in ROLES:
        return ROLES[role]
    else:
        cause = f"has the unknown role '{role}'"
    fix = "Only the text of system, user and assistant turns can be shown: mend or remove the row."
    raise BadRow(f"a turn {cause}", fix)


def _history(turns: Turns) -> History:
    pairs = ((_role(turn), content_text(_first(turn, _CONTENT_KEYS))) for turn in turns)
    return tuple((role, text or "") for role, text in pairs if text or role != "system")
