"""The toy models' tokenizer: bytes, so that any text round-trips, and the task's phrases."""

import re
from collections.abc import Sequence

from tokenizers import Regex, Tokenizer, decoders, models, pre_tokenizers
from transformers import PreTrainedTokenizerFast

from motab_train.toy.task import CHAIN_LENGTH, CLOSING, DELIMITER, OPENING, OPERATIONS, REVISION

POSITIONS = 512
_END_OF_TURN = "<|end|>"
_CHAT_TEMPLATE = (
    "{% for message in messages %}"
    "{% if message.role == 'assistant' %}{{ '\\nA: ' + message.content + eos_token }}"
    "{% else %}{{ 'Q: ' + message.content }}{% endif %}"
    "{% endfor %}"
    "{% if add_generation_prompt %}{{ '\\nA: ' }}{% endif %}"
)
# With these a step is five tokens, few enough for one wrong digit to pull its value far down.
_CHAIN_PHRASES = (
    *("Q: ", "\nA: ", "\nHint:", OPENING, CLOSING, DELIMITER, REVISION),
    *(f" {digit}" for digit in range(10)),
    # Arithmetic is learned far sooner when the token before the result holds the operation.
    *(f" {operation} =" for operation in OPERATIONS),
    *(f" {operation}" for operation in OPERATIONS),
    *(f" ({number})" for number in range(1, CHAIN_LENGTH + 1)),
    *(f"Step {number}:" for number in range(1, CHAIN_LENGTH + 1)),
)


def build_tokenizer(phrases: Sequence[str] = _CHAIN_PHRASES) -> PreTrainedTokenizerFast:
    to_bytes = pre_tokenizers.ByteLevel(add_prefix_space=False, use_regex=False)
    tokens = sorted(to_bytes.alphabet())
    tokens += [to_bytes.pre_tokenize_str(phrase)[0][0] for phrase in phrases]
    vocabulary = {token: index for index, token in enumerate(tokens)}
    # `ignore_merges` looks a phrase up whole, which saves a token for each of its prefixes.
    backend = Tokenizer(models.BPE(vocabulary, merges=[], ignore_merges=True))
    whole = pre_tokenizers.Split(Regex("|".join(map(re.escape, phrases))), "isolated")
    backend.pre_tokenizer = pre_tokenizers.Sequence([whole, to_bytes])
    backend.decoder = decoders.ByteLevel()
    return PreTrainedTokenizerFast(
        tokenizer_object=backend,
        eos_token=_END_OF_TURN,
        pad_token=_END_OF_TURN,
        chat_template=_CHAT_TEMPLATE,
        model_max_length=POSITIONS,
        clean_up_tokenization_spaces=False,
    )
