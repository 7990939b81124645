"""How each family of models marks its reasoning and ends its turn."""

from collections.abc import Container, Mapping
from dataclasses import dataclass, field
from typing import Any

from motab_train.config.settings import CustomFormat
from motab_train.errors import UserError

LEARNED = "learned"
"""The name of a format that was read from a template and is none of the named ones."""
REASONING_FIELDS = ("reasoning_content", "thinking", "reasoning")
"""Where templates look for a message's reasoning."""
TOOL_STOPS = ("<|call|>", "<|eom_id|>")
"""Stops that wait for a tool's result, whether or not the template shows it."""


@dataclass(frozen=True)
class Format:
    name: str
    reasoning_open: str = ""
    reasoning_close: str = ""
    """As the model writes it. The whitespace around it is optional when it is read."""
    end_of_turn: str | None = None
    """None means the token that the template ends a turn with, or else the tokenizer's EOS."""
    other_stops: tuple[str, ...] = ()
    template_kwargs: Mapping[str, Any] = field(default_factory=dict, hash=False)
    close_pattern: str = ""
    """A regular expression for the close, where it has several spellings."""
    header_pattern: str = ""
    """A regular expression for markup that holds ordinary words, such as channel names."""
    call_pattern: str = ""
    """A regular expression for the start of a call to a tool, where it shows before the stop."""

    @property
    def thinks(self) -> bool:
        return bool(self.reasoning_close)


_QWEN_STOPS: dict[str, Any] = {"end_of_turn": "<|im_end|>", "other_stops": ("<|endoftext|>",)}

FORMATS = {
    format.name: format
    for format in (
        Format("plain"),
        Format(
            "qwen3",
            reasoning_open="<think>\n",
            reasoning_close="\n</think>\n\n",
            template_kwargs={"enable_thinking": True},
            **_QWEN_STOPS,
        ),
        Format("qwen3_instruct", template_kwargs={"enable_thinking": False}, **_QWEN_STOPS),
        Format("qwen2.5", **_QWEN_STOPS),
        Format("llama3", end_of_turn="<|eot_id|>", other_stops=("<|end_of_text|>", "<|eom_id|>")),
        # <|end|> ends one message of a turn, not the turn. The `^` branches of the patterns are
        # for a step that begins in the middle of a header.
        Format(
            "gpt_oss",
            reasoning_open="<|channel|>analysis<|message|>",
            reasoning_close="<|end|><|start|>assistant<|channel|>final<|message|>",
            end_of_turn="<|return|>",
            other_stops=("<|call|>", "<|endoftext|>"),
            close_pattern=(
                r"(?:(?:<\|end\|>)?(?:(?:^|<\|start\|>)assistant)?<\|channel\|>|^)"
                r"final ?(?:<\|constrain\|>\w*)?<\|message\|>"
            ),
            header_pattern=(
                r"(?:^(?:assistant|analysis|commentary|final)(?=<\|(?:channel|message)\|>)"
                r"|<\|(?:start|channel|constrain)\|>\w*(?: to=[\w.]+)?(?: \w*(?=<\|))?"
                r"|<\|(?:end|message)\|>)+"
            ),
            call_pattern=r"<\|(?:start|channel)\|>\w* to=",
        ),
    )
}


def detect_format(template: str, generation_prompt: str, tokens: Container[str]) -> Format:
    """The named format that a template, one rendering of it and the added tokens resemble."""

    def uses(*markers: str) -> bool:
        return all(marker in template and marker in tokens for marker in markers)

    if uses("<|channel|>", "<|message|>"):
        return FORMATS["gpt_oss"]
    if uses("<|start_header_id|>", "<|eot_id|>"):
        return FORMATS["llama3"]
    if not uses("<|im_start|>", "<|im_end|>"):
        return FORMATS["plain"]
    if "<think>" not in tokens:
        return FORMATS["qwen2.5"]
    # The instruct models have the tokens too, and some of their templates mention them.
    thinks = "enable_thinking" in template or generation_prompt.rstrip().endswith("<think>")
    return FORMATS["qwen3" if thinks else "qwen3_instruct"]


def custom_format(described: CustomFormat) -> Format:
    if (described.reasoning_open or described.reasoning_close) and (
        not described.reasoning_close.strip()
    ):
        raise UserError(
            "format.reasoning_close is blank, so the reasoning could never end. Set it to the text "
            "before the final answer, or leave out reasoning_open and reasoning_close."
        )
    return Format("custom", **described.model_dump())
