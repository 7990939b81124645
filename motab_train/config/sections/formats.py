"""`student.format` and `teacher.format`."""

from typing import Any, Literal

from pydantic import Field

from motab_train.config.sections.section import Section


class CustomFormat(Section):
    """How a model marks its reasoning and ends its turn, where its template does not show it."""

    reasoning_open: str = ""
    """Text that opens the reasoning; added to the prompt unless the template already ends in it."""
    reasoning_close: str = ""
    """Text between the reasoning and the final answer."""
    end_of_turn: str | None = None
    """The token that ends a turn. Default: the template's, or else the tokenizer's EOS."""
    template_kwargs: dict[str, Any] = Field(default_factory=dict)
    """Extra variables for the chat template."""


FormatName = Literal["auto", "plain", "qwen3", "qwen3_instruct", "qwen2.5", "llama3", "gpt_oss"]
