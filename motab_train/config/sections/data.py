"""`data`."""

from typing import Any, Literal

from pydantic import Field, field_validator

from motab_train.config.sections.section import Section, needs_question


class DataSettings(Section):
    """The questions."""

    path: str = ""
    """A file, a folder, a glob or a hub name."""
    split: str | None = None
    """A data set's split, or a workbook's sheet. Default: `train`, or the only one."""
    subset: str | None = None
    """The configuration of a hub data set."""
    question_column: str | None = None
    """A column, or a dotted path into one. Default: the first of the usual names."""
    answer_column: str | None = None
    """A column or a path. Default: the first of the usual names, then `solution`."""
    options_column: str | None = None
    """The options of a multiple-choice question. Default: the usual names, or lettered columns."""
    answer_form: Literal["auto", "from_0", "from_1", "text"] = "auto"
    """What a whole number means beside options: a position counted from 0 or 1, or the text."""
    ignore_columns: list[str] = Field(default_factory=list)
    """Columns that are no part of the question or the answer, whatever their names."""
    encoding: str | None = None
    """The encoding of a text file that is neither UTF-8 nor UTF-16, such as `cp1252`."""
    where: dict[str, str] = Field(default_factory=dict)
    """Keep only the rows whose columns have these values."""
    distinct: bool = False
    """Keep only the first row of each question, with its earlier turns."""
    limit: int | None = Field(None, ge=1)
    """Use the first N questions."""
    sample: int | None = Field(None, ge=1)
    """Use N questions drawn with `seed` (after `limit`)."""
    prompt: str = "{question}"
    """The user message. `{question}` and `{row.COLUMN}` are replaced; other braces are literal."""
    system: str | None = None
    """A system message for both models. Default: the row's own, or else the template's."""

    _check_prompt = field_validator("prompt")(needs_question)

    @field_validator("where", mode="before")
    @classmethod
    def _join_paths(cls, where: Any) -> Any:
        """An override such as `data.where.meta.level=5` arrives nested."""
        if not isinstance(where, dict):
            return where
        joined: dict[str, Any] = {}
        for key, value in where.items():
            if isinstance(value, dict):
                joined |= {f"{key}.{path}": v for path, v in cls._join_paths(value).items()}
            else:
                joined[key] = value
        return joined
