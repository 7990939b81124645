"""Generates the reference of recipe keys and their JSON Schema: `make docs`."""

import json
import sys
from pathlib import Path
from typing import get_args

from pydantic import BaseModel
from pydantic.fields import FieldInfo

from motab_train.config.recipe import schema_keys
from motab_train.config.settings import Recipe

_INTRODUCTION = """\
# Recipe keys

Generated from `motab_train/config/` by `make docs`. [Recipes](recipes.md) has the syntax.
"""
_HEADER = "\n| key | default | values | meaning |\n|---|---|---|---|"
_BOUNDS = {"ge": "≥", "gt": ">", "le": "≤", "lt": "<"}


def _values(field: FieldInfo) -> str:
    """The field's bounds, and the words that it takes."""
    allowed = []
    for limit in field.metadata:
        for name, sign in _BOUNDS.items():
            if hasattr(limit, name):
                allowed.append(f"{sign} {getattr(limit, name)}")
    for option in (field.annotation, *get_args(field.annotation)):
        allowed += [f"`{word}`" for word in get_args(option) if isinstance(word, str)]
    return ", ".join(allowed)


def _markdown() -> str:
    lines = [_INTRODUCTION, "## Top level", _HEADER]
    for key, field in schema_keys():
        default = field.get_default(call_default_factory=True)
        if isinstance(default, BaseModel):
            lines += [f"\n## {key}\n\n{type(default).__doc__}", _HEADER]
        else:
            shown = json.dumps(default)
            meaning = " ".join((field.description or "").split())
            lines.append(f"| `{key}` | `{shown}` | {_values(field)} | {meaning} |")
    return "\n".join(lines) + "\n"


def pages() -> dict[str, str]:
    schema = Recipe.model_json_schema()
    schema["properties"]["extends"] = {"type": "string", "description": "A recipe name or file."}
    return {
        "recipe-keys.md": _markdown(),
        "recipe.schema.json": json.dumps(schema, indent=1) + "\n",
    }


if __name__ == "__main__":
    for name, text in pages().items():
        (Path(sys.argv[1]) / name).write_text(text, encoding="utf-8")
