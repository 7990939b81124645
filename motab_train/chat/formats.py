"""How a model marks its reasoning and ends its turn.

Common families have a named format. Any other model's is learned by rendering probe conversations
with its chat template.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Container
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

from motab_train.chat.template import Message, Template, TemplateRefusal, Variables
from motab_train.config.settings import CustomFormat
from motab_train.errors import UserError

if TYPE_CHECKING:
    from transformers import PreTrainedTokenizerFast

LEARNED = "learned"
"""The name of a format that was read from a template and is none of the named ones."""
REASONING_FIELDS = ("reasoning_content", "thinking", "reasoning")
"""Where templates look for a message's reasoning."""
_TOOL_STOPS = ("<|call|>", "<|eom_id|>")
"""Stops that wait for a tool's result, whether or not the template shows it."""
_Markers = tuple[str, str]
"""What opens the reasoning, and what closes it."""

_SWITCH = "enable_thinking"
_REASONING, _ANSWER = "ProbeReasoning", "ProbeAnswer"
_USER = {"role": "user", "content": "ProbeQuestion"}
_ASSISTANT = {"role": "assistant", "content": _ANSWER}
_CALL = {"id": "probecall", "type": "function", "function": {"name": "probe", "arguments": {}}}
_NAMES_REASONING = re.compile(
    "(?<![a-z])(?<!no[_-])(?:think|thought|reason)(?:s|ing)?(?![a-z])", re.IGNORECASE
)
_TAG = r"(?:<[^<>\s]+>|\[[^\[\]\s]+\])"


@dataclass(frozen=True)
class Format:
    name: str
    reasoning_open: str = ""
    reasoning_close: str = ""
    """As the model writes it. The whitespace around it is optional when it is read."""
    end_of_turn: str | None = None
    """None means the token that the template ends a turn with, or else the tokenizer's EOS."""
    other_stops: tuple[str, ...] = ()
    template_kwargs: Variables = field(default_factory=dict, hash=False)
    close_pattern: str = ""
    """A regular expression for the close, where it has several spellings."""
    header_pattern: str = ""
    """A regular expression for markup that holds ordinary words, such as channel names."""
    call_pattern: str = ""
    """A regular expression for the start of a call to a tool, where it shows before the stop."""

    @property
    def thinks(self) -> bool:
        return bool(self.reasoning_close)


_QWEN = Format("qwen2.5", end_of_turn="<|im_end|>", other_stops=("<|endoftext|>",))

FORMATS = {
    format.name: format
    for format in (
        Format("plain"),
        replace(
            _QWEN,
            name="qwen3",
            reasoning_open="<think>\n",
            reasoning_close="\n</think>\n\n",
            template_kwargs={"enable_thinking": True},
        ),
        replace(_QWEN, name="qwen3_instruct", template_kwargs={"enable_thinking": False}),
        _QWEN,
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
    reasons = described.reasoning_open or described.reasoning_close
    if reasons and not described.reasoning_close.strip():
        raise UserError(
            "format.reasoning_close is blank, so the reasoning could never end. Set it to the text "
            "before the final answer, or leave out reasoning_open and reasoning_close."
        )
    return Format("custom", **described.model_dump())


class FormatLearner:
    """Reads a format from what a template writes around the texts of probe conversations."""

    def __init__(
        self, template: Template, tokenizer: PreTrainedTokenizerFast, stops: Collection[str]
    ) -> None:
        """`stops` are the tokens at which the model's own files say to stop generating."""
        self._template = template
        self._tokenizer = tokenizer
        self._stops = stops
        self.evidence = ""
        """What `format` found to show that the model reasons, or why it found nothing."""
        self.unmarked_reasoning = ""
        """Why the model may reason, though `format` found no markers to go by."""

    def format(self) -> Format:
        """The named format that the template resembles, or else what the template shows."""
        source = self._template.source
        prompt = self._template.render([_USER], {})
        named = detect_format(source, prompt, self._tokenizer.get_added_vocab())
        format = named
        variables = {_SWITCH: True} if _SWITCH in source else {}
        markers = self._reasoning(variables)
        if source and not (markers or variables or named.thinks or named.template_kwargs):
            markers = self._without_a_switch()
        if markers and markers[1].strip() != named.reasoning_close.strip():
            format = Format(LEARNED, *markers, named.end_of_turn, named.other_stops, variables)
        elif variables and not named.thinks:
            self.unmarked_reasoning = (
                f"The template of {self._template.name} has {_SWITCH}, but does not show how "
                "reasoning is marked."
            )
        if format.thinks and not markers:
            self.evidence = f"its template and tokens are those of {named.name}"
        last, earlier = self._endings(format.template_kwargs)
        end = self._choose_end(last, earlier)
        if end and end != (format.end_of_turn or self._tokenizer.eos_token):
            # OLMo 3 ends its last turn with EOS and the others with <|im_end|>, and writes both.
            others = format.other_stops
            if end in last[:1]:
                others += tuple(earlier[:1])
            format = replace(format, name=LEARNED, end_of_turn=end, other_stops=others)
        return format

    def end_of_turn(self, variables: Variables) -> str | None:
        """The token with which the template ends the assistant's last turn, if it shows one."""
        return self._choose_end(*self._endings(variables))

    def tool_stops(self, variables: Variables) -> set[str]:
        """Tokens that the template knows but keeps out of a plain conversation, as stops."""
        plain = self._render([_USER, _ASSISTANT] * 2, variables) + (self._tokenizer.eos_token or "")
        own = {stop for stop in self._stops if stop in self._template.source and stop not in plain}
        return own | set(_TOOL_STOPS)

    def _endings(self, variables: Variables) -> tuple[list[str], list[str]]:
        """The markers after the assistant's last answer, and after an earlier one."""
        last = self._render([_USER, _ASSISTANT], variables)
        earlier = self._render([_USER, _ASSISTANT, _USER], variables)
        between_turns = earlier.partition(_ANSWER)[2].partition(_USER["content"])[0]
        after_last = self._markers(last.partition(_ANSWER)[2])
        after_earlier = self._markers(between_turns)
        if last == self._render([_USER, _ASSISTANT], variables, prompt=True):
            # This template may open the next turn unasked, and that is no part of the ending.
            after_last = _common_start(after_last, after_earlier)
        return after_last, after_earlier

    def _choose_end(self, last: list[str], earlier: list[str]) -> str | None:
        # What follows the last turn alone, as Phi's EOS does, ends the document and not the turn.
        ending = _common_start(last, earlier) or last
        # With no ending of its own, a turn runs until the next role's token, as GLM's does.
        stops = [token for token in ending or earlier[:1] if token in self._stops]
        return next(iter(stops or ending), None)

    def _reasoning(self, variables: Variables) -> _Markers | None:
        prompt = self._render([_USER], variables, prompt=True)
        opened = self._opened(prompt, variables)
        tag = opened.strip()
        # An instruct model may share the template of one that thinks, so that the template can
        # render reasoning is not enough: it must also open it, or have a switch for it.
        if opened or variables:
            markers = self._from_field(prompt, opened, variables)
            if markers:
                self.evidence = "its template asks for reasoning, and writes a message's so"
                return markers
        if variables:
            markers = self._from_empty_block(prompt, variables)
            if markers:
                self.evidence = f"its template writes these, empty, when {_SWITCH} is off"
                return markers
        # A prompt may end with any tag, such as <bot>, to say whose turn it is.
        if _NAMES_REASONING.search(tag):
            self.evidence = f"its prompt ends with {tag}"
            return _mirrored(opened)
        if not variables:
            markers = self._from_discarded(prompt, opened or "<think>\n")
            if markers:
                self.evidence = "its template cuts such a block out of the assistant's turns"
                return markers
        if tag:
            self.evidence = f"its prompt ends with {tag}, but nothing shows that this opens any"
        return None

    def _without_a_switch(self) -> _Markers | None:
        """Tags around rendered reasoning, if the prompt asks for them, as Ministral's does."""
        prompt = self._render([_USER], {}, prompt=True)
        blocks = [{"type": "thinking", "thinking": _REASONING}, {"type": "text", "text": _ANSWER}]
        for change in (dict.fromkeys(REASONING_FIELDS, _REASONING), {"content": blocks}):
            text = self._render([_USER, {**_ASSISTANT, **change}], {})
            found = re.search(rf"({_TAG}\s*){_REASONING}(\s*{_TAG}\s*)", text)
            if not found:
                continue
            opening, close = found.groups()
            asked_for = opening.strip() in prompt and close.strip() in prompt
            if asked_for and text[found.end() :].startswith(_ANSWER):
                self.evidence = "its prompt asks for these tags"
                return opening, close
            self.unmarked_reasoning = (
                f"The template of {self._template.name} can show reasoning between {opening!r} "
                f"and {close!r}, but does not ask for it."
            )
            break
        return None

    def _opened(self, prompt: str, variables: Variables) -> str:
        """The tag that the prompt ends with, unless it begins every turn of the assistant's."""
        tag = re.search(r"(<[\w:]+>|\[\w+\])\s*\Z", prompt)
        if not tag:
            return ""
        header, answer, _ = self._render([_USER, _ASSISTANT, _USER], variables).partition(_ANSWER)
        is_prompts_own = answer and not header.rstrip().endswith(tag[1])
        return tag[0] if tag[1] == "<think>" or is_prompts_own else ""

    def _from_field(self, prompt: str, opened: str, variables: Variables) -> _Markers | None:
        """What the template puts around a message's reasoning."""
        reasoned = _ASSISTANT | dict.fromkeys(REASONING_FIELDS, _REASONING)
        # The first templates of Gemma 4 keep the reasoning only before a call to a tool.
        attempts: list[tuple[Message, str]] = [
            (reasoned, rf"(.+?){_ANSWER}"),
            (reasoned | {"tool_calls": [_CALL]}, rf"(\s*{_TAG}\s*)"),
        ]
        for message, close in attempts:
            text = self._render([_USER, message], variables)
            found = re.match(rf"(.*?){_REASONING}{close}", text, re.DOTALL)
            if found and found[2].strip() and (opened or found[1].startswith(prompt)):
                return opened or found[1].removeprefix(prompt), found[2]
        return None

    def _from_empty_block(self, prompt: str, variables: Variables) -> _Markers | None:
        """With the switch off, many templates write reasoning that is closed at once."""
        off = self._render([_USER], {**variables, _SWITCH: False}, prompt=True)
        on = prompt.partition(_USER["content"])[2]
        off = off.partition(_USER["content"])[2]
        block = re.fullmatch(rf"({_TAG}\w*\n?)(\s*{_TAG}\s*)", off.removeprefix(on))
        return (block[1], block[2]) if block and off.startswith(on) else None

    def _from_discarded(self, prompt: str, opening: str) -> _Markers | None:
        """Only a model that thinks needs <think> cut out of even its last turn."""
        markers = _mirrored(opening)
        start, close = (marker.strip() for marker in markers)
        inline = _ASSISTANT | {"content": f"{start}{_REASONING}{close}{_ANSWER}"}
        text = self._render([_USER, inline], {})
        discards = _ANSWER in text and _REASONING not in text and close not in prompt
        return markers if discards else None

    def _render(self, messages: list[Message], variables: Variables, prompt: bool = False) -> str:
        """Empty where the template refuses, since that conversation then shows nothing."""
        try:
            return self._template.render(messages, variables, prompt=prompt)
        except TemplateRefusal:
            return ""

    def _markers(self, text: str) -> list[str]:
        ids = self._tokenizer.encode(text, add_special_tokens=False)
        added = self._tokenizer.backend_tokenizer.get_added_tokens_decoder()
        tokens = [added[i] for i in ids if i in added and added[i].content in text]
        return [
            token.content for token in tokens if token.special or re.fullmatch(_TAG, token.content)
        ]


def _common_start(first: list[str], second: list[str]) -> list[str]:
    common = []
    for ours, theirs in zip(first, second, strict=False):
        if ours != theirs:
            break
        common.append(ours)
    return common


def _mirrored(opening: str) -> _Markers:
    """<think> closes with </think>, on a line of its own and with a blank line after it."""
    tag = opening.strip()
    return opening, f"\n{tag[0]}/{tag[1:]}\n\n"
