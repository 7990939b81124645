"""Chat messages, in the spellings of OpenAI, ShareGPT, Alpaca and their kin."""

import re

from motab_train.data.cells import Cell, Row, as_text, plain_name, unpacked
from motab_train.data.question import History
from motab_train.data.rows import BadRow

CHAT_COLUMNS = ("messages", "conversations", "conversation")
MEDIA = re.compile("image|img|video|audio", re.IGNORECASE)

_ROLES = {
    **dict.fromkeys(("system", "developer"), "system"),
    **dict.fromkeys(("user", "human", "prompter"), "user"),
    **dict.fromkeys(("assistant", "gpt", "chatgpt", "model", "bot", "ai"), "assistant"),
}
_ROLE_KEYS = ("role", "from", "speaker")
_CONTENT_KEYS = ("content", "value", "text", "parts")
_REASONING_KEYS = ("reasoning_content", "thinking", "reasoning")
_TOOL = re.compile("tool|function|observation|ipython")
_MESSAGES_AS_TEXT = re.compile(r"""\s*(?:\[\s*)?\{\s*["'](?:role|from|content|value)["']\s*:""")
_LIST_AS_TEXT = re.compile(r"\s*\[\s*\{")

Turns = list[Row]


def as_turns(column: str, value: Cell) -> Turns | None:
    """The messages that a cell holds, or None if it holds something else."""
    if isinstance(value, str):
        value = _parsed_messages(column, value)
    if isinstance(value, dict):
        roles = _first(value, _ROLE_KEYS)
        contents = _first(value, _CONTENT_KEYS)
        if isinstance(roles, list) and isinstance(contents, list):
            # How `datasets` stores a sequence of objects.
            pairs = zip(roles, contents, strict=False)
            return [{"role": role, "content": content} for role, content in pairs]
        return None if roles is None else [value]
    if not isinstance(value, list) or not all(isinstance(turn, dict) for turn in value):
        return None
    if value and not _first(value[0], _ROLE_KEYS):
        return None
    return value


def _parsed_messages(column: str, text: str) -> Cell:
    """What a text that begins like messages holds. Any other text stays as it is."""
    opening = _MESSAGES_AS_TEXT.match(text)
    if not opening and not _LIST_AS_TEXT.match(text):
        return text
    value = unpacked(text)
    # In any other case, this may be a question that opens with some JSON and goes on in words.
    must_parse = plain_name(column) in CHAT_COLUMNS or (opening and "[" in opening[0])
    if must_parse and isinstance(value, str):
        raise BadRow(f"'{column}' is not valid JSON", "Write the messages as JSON.")
    return value


def split_turns(turns: Turns) -> tuple[History, str | None]:
    """The last user message, and what precedes it. What follows is for the models to write."""
    roles = list(map(role_of, turns))
    if "user" not in roles:
        return (), None
    last = max(index for index, role in enumerate(roles) if role == "user")
    late_system = [turn for turn in turns[last:] if role_of(turn) == "system"]
    return _history(turns[:last] + late_system), text_of(turns[last])


def reasoning_of(turn: Row) -> str:
    """What a message keeps apart from its text: in a field, or in typed parts of its content."""
    content = _first(turn, _CONTENT_KEYS)
    parts = [part for part in content if _is_reasoning(part)] if isinstance(content, list) else []
    found = [_first(part, (*_REASONING_KEYS, *_CONTENT_KEYS)) for part in parts]
    texts = map(content_text, found or [_first(turn, _REASONING_KEYS)])
    return "\n\n".join(text.strip() for text in texts if text)


def _is_reasoning(part: Cell) -> bool:
    if not isinstance(part, dict):
        return False
    return str(part.get("type")).startswith(("think", "reasoning")) or part.get("thought") is True


def earlier_turns(column: str, value: Cell) -> History:
    """A column of history: messages, or Alpaca's pairs of a request and its reply."""
    if as_text(value) is None:
        return ()
    value = unpacked(value)
    turns = as_turns(column, value)
    if turns is None:
        turns = _paired_turns(column, value)
    return _history(turns)


def _paired_turns(column: str, pairs: Cell) -> Turns:
    cause = f"'{column}' is neither messages nor pairs of a request and its reply"
    fix = f"If it is no dialogue, set data.ignore_columns={column}."
    if not isinstance(pairs, list):
        raise BadRow(cause, fix)
    turns = []
    for pair in pairs:
        if isinstance(pair, dict) and all(key.casefold() in _ROLES for key in pair):
            by_role = {_ROLES[key.casefold()]: text for key, text in pair.items()}
            pair = [by_role.get("user"), by_role.get("assistant")]
        if not isinstance(pair, (list, tuple)) or len(pair) != 2:
            raise BadRow(cause, fix)
        request, reply = pair
        turns += [{"role": "user", "content": request}, {"role": "assistant", "content": reply}]
    return turns


def content_text(content: Cell) -> str | None:
    """A message's text, from text or from typed parts."""
    if not isinstance(content, (list, dict)):
        return as_text(content)
    parts = content if isinstance(content, list) else [content]
    texts = []
    for part in parts:
        if _is_reasoning(part):
            continue
        if isinstance(part, dict) and str(part.get("type") or "text").endswith("text"):
            part = _first(part, ("text", "value", "content"))
        if not isinstance(part, str):
            raise BadRow("a message is not all text", "The models read only text: remove the row.")
        texts.append(part)
    return as_text("\n".join(texts))


def role_of(turn: Row) -> str:
    """`system`, `user` or `assistant`. Refuses a turn that the models cannot be shown."""
    role = str(_first(turn, _ROLE_KEYS)).strip().casefold()
    content = _first(turn, _CONTENT_KEYS)
    parts = content if isinstance(content, list) else []
    part_types = " ".join(str(part.get("type")) for part in parts if isinstance(part, dict))
    filled_keys = " ".join(key for key in turn if turn[key])
    holds = part_types + filled_keys
    # `tools` only lists what could be called.
    if _TOOL.search(f"{role} {holds}".replace("tools", "")):
        cause = "calls a tool" if "call" in role or role in _ROLES else "is a tool's result"
    elif MEDIA.search(holds):
        cause = "is not all text"
    elif not turn.keys() & _CONTENT_KEYS:
        cause = "has no 'content'"
    elif role not in _ROLES:
        cause = f"has the unknown role '{role}'"
    else:
        return _ROLES[role]
    fix = "Only the text of system, user and assistant turns can be shown: mend or remove the row."
    raise BadRow(f"a turn {cause}", fix)


def _history(turns: Turns) -> History:
    pairs = ((role_of(turn), text_of(turn)) for turn in turns)
    return tuple((role, text or "") for role, text in pairs if text or role != "system")


def text_of(turn: Row) -> str | None:
    return content_text(_first(turn, _CONTENT_KEYS))


def _first(mapping: Row, keys: tuple[str, ...]) -> Cell:
    return next((mapping[key] for key in keys if mapping.get(key) is not None), None)
