"""One model's side of a conversation: its prompt, reasoning, end of turn and context."""

from __future__ import annotations

import datetime
import logging
import re
from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import count
from typing import TYPE_CHECKING, Self

from motab_train.chat.formats import FORMATS, LEARNED, Format, FormatLearner, custom_format
from motab_train.chat.template import History, Message, Template
from motab_train.chat.vocabulary import Spelling, Vocabulary, check_round_trip, load_tokenizer
from motab_train.config.hf_overrides import overridden
from motab_train.config.settings import CustomFormat, FormatName, FreeForm
from motab_train.errors import UserError
from motab_train.utils.hub import model_folder, short_name

if TYPE_CHECKING:
    from transformers import GenerationConfig, PreTrainedConfig, PreTrainedTokenizerFast

logger = logging.getLogger(__name__)

_LENGTH_KEYS = (
    "max_position_embeddings",
    "n_positions",
    "max_seq_len",
    "seq_length",
    "max_sequence_length",
    "max_seq_length",
    "seq_len",
)
# With these kinds of RoPE, the config's length is taken to be the extended one already.
_ALREADY_EXTENDED = ("su", "longrope", "llama3", "yarn", "deepseek_yarn", "deepseek_llama_scaling")
_PRIVATE_USE = 0xF0000  # where Unicode's unassigned characters begin


@dataclass(frozen=True)
class Prompt:
    text: str
    """As rendered, special tokens included."""
    ids: tuple[int, ...]


class ChatModel:
    """Everything about a model but its weights."""

    def __init__(
        self,
        name: str,
        tokenizer: PreTrainedTokenizerFast,
        config: PreTrainedConfig,
        generation_config: GenerationConfig,
        format: FormatName | CustomFormat = "auto",
        *,
        date: datetime.date,
    ) -> None:
        if not hasattr(tokenizer, "backend_tokenizer"):
            raise UserError(f"{name} has no fast tokenizer. Save it with a tokenizer.json.")
        self.name = name
        self.tokenizer = tokenizer
        self.template = Template(name, tokenizer, date)
        configured = _configured_stops(tokenizer, generation_config)
        stops = set(map(tokenizer.backend_tokenizer.id_to_token, configured)) - {None}
        learner = FormatLearner(self.template, tokenizer, stops)
        self.format = _choose_format(format, learner)
        self._evidence = learner.evidence if format == "auto" else "the recipe sets its format"
        self.unmarked_reasoning = "" if self.format.thinks else learner.unmarked_reasoning
        opening, close = self.format.reasoning_open, self.format.reasoning_close
        self.vocabulary = Vocabulary(tokenizer, markup=(opening, close))

        config = config.get_text_config()
        self.embedding_size: int = config.vocab_size
        self.context_length = _context_length(name, config)

        self.close_ids = self.vocabulary.encode_markup(close)
        self.close_markers = self.vocabulary.marker_ids.intersection(self.close_ids)
        close_pattern = self.format.close_pattern or re.escape(close.strip())
        self._close = re.compile(close_pattern.encode())
        variables = self.format.template_kwargs
        self.end_of_turn = self._end_id(self.format.end_of_turn or learner.end_of_turn(variables))
        self.stop_ids = self._stop_ids(configured)
        tool_stops = map(self.vocabulary.markers.get, learner.tool_stops(variables))
        self._tool_stops = set(tool_stops) - {self.end_of_turn}

        # gpt-oss and GPT-2 name a BOS but are not run with it.
        self._starts_with_bos = tokenizer("1")["input_ids"][:1] == [tokenizer.bos_token_id]
        self._check_format()

    @classmethod
    def load(
        cls,
        model: str,
        format: FormatName | CustomFormat = "auto",
        *,
        date: datetime.date,
        trust_remote_code: bool = False,
        config_overrides: Mapping[str, object] | None = None,
    ) -> Self:
        """Read a hub name or a folder. Templates that print today's date get `date`.

        `config_overrides` change the config as vLLM's `hf_overrides` do.
        """
        from transformers import AutoConfig, GenerationConfig

        try:
            folder = str(model_folder(model, weights=False))
            config = AutoConfig.from_pretrained(folder, trust_remote_code=trust_remote_code)
            tokenizer = load_tokenizer(folder, trust_remote_code)
        except (OSError, ValueError) as error:
            reason = str(error).strip().partition("\n")[0]
            raise UserError(
                f"Cannot load '{model}': {reason}\nGive a hub name that you can access, or a "
                "folder with a config.json and a tokenizer."
            ) from error
        # Without tokenizer files, transformers makes a tokenizer of special tokens alone.
        if len(tokenizer) <= len(tokenizer.get_added_vocab()) and not tokenizer("1")["input_ids"]:
            raise UserError(f"'{model}' has no tokenizer. Save one there with save_pretrained.")
        try:
            generation_config = GenerationConfig.from_pretrained(folder)
        except OSError:
            logger.debug("%s has no generation config; its stop tokens are its config's", model)
            generation_config = GenerationConfig.from_model_config(config)
        config = overridden(config, config_overrides or {})
        chat = cls(model, tokenizer, config, generation_config, format, date=date)
        check_round_trip(model, tokenizer, chat.vocabulary)
        _announce(model, chat._summary())
        return chat

    def rendered_template(self) -> str:
        """For fingerprints. A template may print the date, which its source does not show."""
        return self.prompt("1").text

    def prompt(self, message: str, history: History = ()) -> Prompt:
        """`history` and the user's message in the template, ending where the first step begins."""
        variables = self.format.template_kwargs
        messages = self.template.messages(history, message, variables)
        messages, literals = self.mask_markers(messages)
        text = self.template.render(messages, variables)
        opening = self.format.reasoning_open
        empty = opening.strip() + self.format.reasoning_close.strip()
        ending = "".join(text[-200:].split())
        if opening.strip() and ending.endswith(empty):
            raise UserError(
                f"The template of {self.name} has closed the reasoning in the prompt, but its "
                "format thinks. Remove what switches thinking off, in the system message or "
                "format.template_kwargs, or set a format that does not think."
            )
        if not text.rstrip().endswith(opening.strip()):
            text += opening
        if self._starts_with_bos and not text.startswith(self.tokenizer.bos_token):
            text = self.tokenizer.bos_token + text

        if literals:
            ids = self.vocabulary.encode_markup(text, literals)
        else:
            ids = self.tokenizer(text, add_special_tokens=False, verbose=False)["input_ids"]
        if not ids:
            raise UserError(f"The prompt {message!r} has no tokens for {self.name}. Remove it.")
        return Prompt(text.translate(literals), tuple(ids))

    def encode(self, text: str) -> list[int]:
        """Plain text: no BOS, and no marker even where the text spells one."""
        return self.vocabulary.encode(text)

    def decode(self, ids: Sequence[int]) -> str:
        """The exact text, markers included. An id beyond the tokenizer reads as U+FFFD."""
        return self.vocabulary.decode(ids)

    def final_answer(self, ids: Sequence[int]) -> str:
        """The response less its reasoning and its end of turn; empty if it is all reasoning."""
        if ids and ids[-1] in self.stop_ids:
            ids = ids[:-1]
        if not self.format.thinks:
            return self.decode(ids)
        response = self.vocabulary.spell(ids)
        close = self.find_close(response)
        if close is None:
            return ""
        return response.data[close[1] :].decode(errors="replace").lstrip()

    def find_close(self, response: Spelling) -> tuple[int, int] | None:
        """The bytes at which the reasoning closes. Text that only spells a marker does not."""
        if not self.format.thinks:
            return None
        for match in self._close.finditer(response.data):
            ids = (response.ids[n] for n in response.within(*match.span()))
            if not self.close_markers or not self.close_markers.isdisjoint(ids):
                return match.span()
        return None

    def tokens_before_close(self, ids: Sequence[int]) -> int | None:
        """How many tokens lie wholly before the close; None without one.

        The close's own newline counts only where it ends a line, so that what follows starts one.
        """
        response = self.vocabulary.spell(ids)
        close = self.find_close(response)
        if close is None:
            return None
        before = len(response.within(0, close[0]))
        written = self.format.reasoning_close
        padding = written[: len(written) - len(written.lstrip())].encode()
        last = response.offsets[max(0, before - 1)]
        last_is_padding = response.data[last : close[0]] == padding
        line_has_ended = response.data[:last][-1:] in (b"", b"\n")
        if before and last_is_padding and line_has_ended:
            return before - 1
        return before

    def ends_turn(self, token_id: int) -> bool:
        """Whether a response that stops on this token is finished. A call to a tool is not."""
        return token_id in self.stop_ids and token_id not in self._tool_stops

    def tokens_before_call(self, ids: Sequence[int], stop: int | None) -> int | None:
        """How many tokens precede a call to a tool; None if the response makes no call.

        The call begins at the first marker that is not the close. Without one, all is the call.
        """
        response = self.vocabulary.spell(ids)
        pattern = self.format.call_pattern.encode()
        waits = stop is not None and not self.ends_turn(stop)
        if not waits and not (pattern and re.search(pattern, response.data)):
            return None
        close_start, close_end = self.find_close(response) or (0, 0)
        close = response.within(close_start, close_end)
        for position, token in enumerate(ids):
            if token in self.vocabulary.marker_ids and position not in close:
                return position
        return 0

    def mask_markers(self, messages: Sequence[Message]) -> tuple[list[Message], dict[int, str]]:
        """Swap what looks like a marker for a stand-in, to tell it from the template's own.

        The assistant's reasoning keeps its tags, by which the template finds it.
        The second result maps each stand-in back, for `str.translate`.
        """
        format = self.format
        pattern = self.vocabulary.marker_pattern
        whole = "\n".join(text for message in messages for text in message.values())
        unused = (chr(code) for code in count(_PRIVATE_USE) if chr(code) not in whole)
        stand_ins = dict(zip(set(pattern.findall(whole)), unused, strict=False))
        own = "" if format.header_pattern else format.reasoning_open + format.reasoning_close
        tags = {"<think>", "</think>", *pattern.findall(own)}

        def mask(text: str, kept: Container[str]) -> str:
            return pattern.sub(
                lambda found: found[0] if found[0] in kept else stand_ins[found[0]], text
            )

        masked = []
        for message in messages:
            kept = tags if message["role"] == "assistant" else set()
            masked.append({key: mask(text, kept) for key, text in message.items()})
        return masked, {ord(stand_in): marker for marker, stand_in in stand_ins.items()}

    def reasoning_note(self) -> str:
        """One line for the start of a run: whether the model reasons, and how we know."""
        format = self.format
        decision = "does not reason"
        if format.thinks:
            opening = format.reasoning_open.strip() or "the start"
            decision = f"reasons from {opening} to {format.reasoning_close.strip()}"
        evidence = self._evidence or "it has no template that asks for reasoning"
        return f"{short_name(self.name)} {decision}: {evidence}."

    def _summary(self) -> str:
        format = self.format
        if format.name != LEARNED:
            return format.name
        markers = format.reasoning_open, format.reasoning_close, self.decode([self.end_of_turn])
        return " ... ".join(marker.strip() for marker in markers if marker)

    def _check_format(self) -> None:
        format = self.format
        if format.name in FORMATS and format.thinks and not self.close_markers:
            raise UserError(
                f"Format {format.name} needs the token {format.reasoning_close.strip()}, which "
                f"{self.name} lacks. Use format: auto, or describe the model's own format."
            )
        if format.thinks:
            return
        prompt = self.template.render([{"role": "user", "content": "1"}], format.template_kwargs)
        if prompt.rstrip().endswith("<think>"):
            problem = (
                f"The template of {self.name} opens <think>, but format {format.name} has no "
                "reasoning. Use format: auto, or set reasoning_open and reasoning_close."
            )
            if format.name not in ("plain", "custom"):
                raise UserError(problem)
            if format.name == "custom":  # perhaps set only for its end of turn
                self.unmarked_reasoning = f"The template of {self.name} opens <think>."
            else:
                logger.warning(problem)

    def _end_id(self, token: str | None) -> int:
        token = token or self.tokenizer.eos_token
        if token is None:
            raise UserError(f"{self.name} has no EOS token. Name one in format.end_of_turn.")
        token_id: int | None = self.tokenizer.backend_tokenizer.token_to_id(token)
        if token_id is None:
            raise UserError(
                f"Format {self.format.name} ends a turn with {token!r}, which is not a token of "
                f"{self.name}. Use format: auto, or name one of its tokens in format.end_of_turn."
            )
        if token_id in self.close_markers:
            raise UserError(f"{token!r} both closes the reasoning and ends the turn. Change one.")
        return token_id

    def _stop_ids(self, configured: Sequence[int]) -> tuple[int, ...]:
        others = map(self.vocabulary.markers.get, self.format.other_stops)
        candidates = [self.end_of_turn, *configured, *others]
        return tuple(
            i
            for i in dict.fromkeys(candidates)
            if i is not None and i < self.embedding_size and i not in self.close_markers
        )


def _choose_format(format: FormatName | CustomFormat, learner: FormatLearner) -> Format:
    if isinstance(format, CustomFormat):
        return custom_format(format)
    return learner.format() if format == "auto" else FORMATS[format]


def _configured_stops(
    tokenizer: PreTrainedTokenizerFast, generation_config: GenerationConfig
) -> list[int]:
    listed = generation_config.eos_token_id
    if not isinstance(listed, list):
        listed = [listed]
    ids = [tokenizer.eos_token_id, *listed]
    return [i for i in ids if i is not None and i >= 0]


def _context_length(name: str, config: PreTrainedConfig) -> int:
    """`config` is the text model's."""
    stated = [getattr(config, key, None) for key in _LENGTH_KEYS]
    lengths = [length for length in stated if length]
    length = getattr(config, "model_max_length", None) or min(lengths, default=None)
    if length is None:
        raise UserError(
            f"The config of {name} gives no context length. Add max_position_embeddings."
        )
    factor = 1.0
    for rope in _ropes(config):
        kind = rope.get("rope_type", rope.get("type"))
        if kind not in _ALREADY_EXTENDED and "gemma3" not in config.model_type:
            factor = rope.get("factor") or factor
        if kind != "yarn":
            continue
        original = rope.get("original_max_position_embeddings") or 0
        reach = int(original * (rope.get("factor") or 1))
        if reach > length:
            logger.warning(
                "YaRN lets %s reach %s tokens, but its context stays %s. To extend it, also set "
                "max_position_embeddings: %d in engine_args.hf_overrides.",
                name,
                f"{reach:,}",
                f"{length:,}",
                reach,
            )
    return int(length * factor)


def _ropes(config: PreTrainedConfig) -> list[FreeForm]:
    """One set of RoPE parameters, or one for each type of layer."""
    parameters = getattr(config, "rope_parameters", None) or {}
    return [rope for rope in parameters.values() if isinstance(rope, dict)] or [parameters]


@cache
def _announce(model: str, format: str) -> None:
    """Once, however often the model is loaded."""
    logger.info("%s: chat format %s", short_name(model), format)
