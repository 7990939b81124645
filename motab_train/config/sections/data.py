"""`data`."""

from pydantic import Field, field_validator

from motab_train.config.sections.section import Section, needs_question


class DataSettings(Section):
    """The questions."""

    path: str = ""
    """A file, a saved `datasets` folder or a hub name."""
    split: str | None = None
    """The split of a folder or hub data set. Default: `train`, or the only one."""
    subset: str | None = None
    """The configuration of a hub data set."""
    question_column: str | None = None
    """Default: the first of the usual names that is present."""
    answer_column: str | None = None
    """Default: `answer`, then `solution`."""
    encoding: str | None = None
    """The encoding of a text file that is neither UTF-8 nor UTF-16, such as `cp1252`."""
    where: dict[str, str] = Field(default_factory=dict)
    """Keep only the rows whose columns have these values."""
    distinct: bool = False
    """Keep only the first row of each question text."""
    limit: int | None = Field(None, ge=1)
    """Use the first N questions."""
    sample: int | None = Field(None, ge=1)
    """Use N questions drawn with `seed` (after `limit`)."""
    prompt: str = "{question}"
    """The user message. `{question}` is replaced; other braces are literal."""
    system: str | None = None
    """A system message for both models. Default: the row's own, or else the template's."""

    _check_prompt = field_validator("prompt")(needs_question)
