"""The keys to lower, by what ran out of memory."""

import re
import traceback
from pathlib import Path

_SIGNS = re.compile(r"out ?of ?memory|MemoryError|can(no|')t allocate memory", re.IGNORECASE)
_FIXES = {
    "teacher": "Set teacher.kv_cache_gib below the size that `plan` prints, or lower "
    "synthesis.prefill_chunk.",
    "student": "Set student.kv_cache_gib below the size that `plan` prints, or lower "
    "synthesis.prefill_chunk.",
    "trainer": "Lower train.micro_batch_size or max_length, or set train.offload=optimizer.",
}


def advice(part: str, message: str) -> str:
    """Sentences to append, if that part's message says that it ran out of memory."""
    return f" The {part} ran out of memory. {_FIXES[part]}" if _SIGNS.search(message) else ""


def advice_for(error: BaseException) -> str:
    """The same for an exception in a rank, which holds both the student engine and the trainer."""
    package = Path(__file__).parents[1]
    files = [Path(frame.filename) for frame in traceback.extract_tb(error.__traceback__)]
    parts = {package / "training": "trainer", package / "engines": "student"}
    found = [parts[file.parent] for file in files if file.parent in parts]
    return advice(found[-1], f"{type(error).__name__}: {error}") if found else ""
