"""Nested settings."""

from typing import Any


def merged(base: Any, update: Any) -> Any:
    """`update` over `base`, key by key at every depth."""
    if not (isinstance(base, dict) and isinstance(update, dict)):
        return update
    return base | {key: merged(base.get(key), value) for key, value in update.items()}
