"""Chat messages, in the spellings of OpenAI, ShareGPT, Alpaca and their kin."""

import re
from typing import Any

from motab_train.questions.paths import plain_name
from motab_train.questions.question import History
from motab_train.questions.rows import BadRow
from motab_train.questions.values import as_text, unpacked

ROLES = {
    **dict.fromkeys(("system", "developer"), "system"),
    **dict.fromkeys(("user", "human", "prompter"), "user"),
    **dict.fromkeys(("assistant", "gpt", "chatgpt", "model", "bot", "ai"), "assistant"),
}
_ROLE_KEYS = ("role", "from", "speaker")
_CONTENT_KEYS = ("content", "value", "text", "parts")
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
        chat_column = plain_name(column) in ("messages", "conversations", "conversation")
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
    last = max((n for n, turn in enumerate(turns) if _role(turn) == "user"), default=None)
    if last is None:
        return (), None
    return _history(turns[:last]), content_text(_first(turns[last], _CONTENT_KEYS))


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
            raise BadRow(
                f"'{column}' is neither messages nor pairs of a request and its reply",
                f"If it is no dialogue, set data.ignore_columns={column}.",
            )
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
    role = str(_first(turn, _ROLE_KEYS)).strip().casefold()
    return ROLES.get(role, role)


def _history(turns: Turns) -> History:
    history = []
    for turn in turns:
        role = _role(turn)
        if role not in ROLES or turn.get("tool_calls"):
            raise BadRow(
                f"an earlier turn is a tool's, or has an unknown role ('{role}')",
                "Only system, user and assistant turns can be shown: remove the row.",
            )
        text = content_text(_first(turn, _CONTENT_KEYS))
        if text or role != "system":
            history.append((role, text or ""))
    return tuple(history)
