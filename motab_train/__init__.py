"""Online MOTAB: distil a large reasoning model into a small one."""

from typing import TYPE_CHECKING

from motab_train.errors import Interrupted, RunError, UserError

if TYPE_CHECKING:  # loaded on first use, since the recipes' schema would slow `--help`
    from motab_train.commands.api import RunResult, compare, open_run, train

__version__ = "0.4.0"
__all__ = ["Interrupted", "RunError", "RunResult", "UserError", "compare", "open_run", "train"]


def __getattr__(name: str) -> object:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from motab_train.commands import api

    return getattr(api, name)
