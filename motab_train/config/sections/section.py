"""What all sections share."""

from pydantic import BaseModel, ConfigDict


class Section(BaseModel):
    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True
    )


def needs_question(prompt: str | None) -> str | None:
    if prompt is not None and "{question}" not in prompt:
        raise ValueError("must contain {question}, where the question goes")
    return prompt
