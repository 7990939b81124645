"""Hiding tokens, keys and passwords in whatever leaves a run's folder or reaches a log."""

import os
import re
from collections.abc import Mapping
from typing import Any

_HIDDEN = "[hidden]"
_WORDS = "token|key|secret|password|passwd|passphrase|credentials?|auth|authorization|cookie"
_NAME = re.compile(rf"(?:{_WORDS}|api_?keys|secrets|headers)$", re.I)
_IN_TEXT = re.compile(
    rf"""(?P<before>://)[^/\s]+(?=@)                      # a URL's user and password
    | (?P<query>\?)[^\s?=]+=[^\s'"]*                      # a URL's query
    | (?P<named>(?:{_WORDS})=|\bBearer\ )[^\s]+
    | \b(?:hf_[a-z0-9]{{30,}}|sk-[\w-]{{20,}})""",
    re.I | re.X,
)


def redact(value: Any, key: str = "") -> Any:
    """A copy of a text, or of plain data, that can be shown. `key` is its dotted key, if any."""
    if value is None or isinstance(value, bool) or value in ("", "null"):
        return value
    if any(_NAME.search(part) for part in key.split(".")):
        return _HIDDEN
    if isinstance(value, Mapping):
        return {name: redact(item, str(name)) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [redact(item, key) for item in value]
    if not isinstance(value, str):
        return value
    return _redact_text(value, key)


def _redact_text(text: str, key: str) -> str:
    for name, secret in os.environ.items():
        if len(secret) >= 8 and _NAME.search(name):
            text = text.replace(secret, _HIDDEN)
    text = _IN_TEXT.sub(lambda found: "".join(found.groups("")) + _HIDDEN, text)
    if key.lower().endswith("url"):  # a gateway can take its key in the path
        text = re.sub(r"(://[^/]+/)(?!(?:v1/?)?$).*", rf"\1{_HIDDEN}", text)
    return text
