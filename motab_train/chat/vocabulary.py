"""Loading a tokenizer, and reading it as a table of bytes.

A token may hold part of a character, so a table of text would not do.
"""

from __future__ import annotations

import json
import logging
import re
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Sequence
from itertools import accumulate
from pathlib import Path
from typing import TYPE_CHECKING

from tokenizers import Tokenizer

from motab_train.errors import UserError
from motab_train.utils.files import write_text

if TYPE_CHECKING:
    from transformers import PreTrainedTokenizerFast

logger = logging.getLogger(__name__)

REPLACEMENT = "\ufffd".encode()

_TAG = re.compile(r"<.+>|\[.+\]")
_BYTE_TOKEN = re.compile(r"<0x([0-9A-F]{2})>")
_STRAY_BYTES = re.compile("([\udc80-\udcff]+)")
_PROBE = "So x = 12345, isn't it?\n\n  Then é ≤ 中.\n"
_ROLES = ("bos_token", "eos_token", "unk_token", "pad_token")


class Spelling:
    """Token ids beside their bytes. Token i is `data[offsets[i] : offsets[i + 1]]`."""

    def __init__(self, ids: Sequence[int], pieces: list[bytes]) -> None:
        self.ids = ids
        self.data = b"".join(pieces)
        self.offsets = list(accumulate(map(len, pieces), initial=0))

    def within(self, start: int, end: int) -> range:
        """The positions of the tokens that lie wholly in a range of bytes."""
        return range(bisect_left(self.offsets, start), bisect_right(self.offsets, end) - 1)


class Vocabulary:
    """The bytes of each token, and encoders that keep text and markers apart.

    A marker is an added token that is special, looks like a tag, or occurs in `markup`. Other added
    tokens, such as the runs of spaces that some models add, are ordinary text.
    """

    def __init__(self, tokenizer: PreTrainedTokenizerFast, markup: Iterable[str] = ()) -> None:
        backend = tokenizer.backend_tokenizer
        added = backend.get_added_tokens_decoder()
        self.added = frozenset(added)
        self.special = frozenset(i for i, token in added.items() if token.special)
        self.unknown: int | None = tokenizer.unk_token_id
        self.markers: dict[str, int] = {
            token.content: i
            for i, token in added.items()
            if token.special
            or _TAG.fullmatch(token.content)
            or (token.content.strip() and any(token.content in text for text in markup))
        }
        self.marker_ids = frozenset(self.markers.values())
        longest_first = sorted(self.markers, key=len, reverse=True)
        alternatives = "|".join(map(re.escape, longest_first)) or "(?!)"  # which never matches
        self.marker_pattern = re.compile(f"({alternatives})")

        self.pieces = _pieces(backend)
        self._byte_ids = {
            piece[0]: i for i, piece in enumerate(self.pieces) if len(piece) == 1 and i not in added
        }

        # `split_special_tokens` would still match <think>, which is added but not special.
        self._plain = Tokenizer(backend.model)
        self._plain.normalizer = backend.normalizer
        self._plain.pre_tokenizer = backend.pre_tokenizer
        words = {i: token for i, token in added.items() if i not in self.marker_ids}
        self._plain.add_tokens(list(words.values()))
        self._word_ids = {self._plain.token_to_id(token.content): i for i, token in words.items()}
        self._adds_space = self.decode(self._encode("1")).startswith(" ")

    def spell(self, ids: Sequence[int]) -> Spelling:
        return Spelling(ids, self._look_up(ids))

    def decode(self, ids: Sequence[int]) -> str:
        return b"".join(self._look_up(ids)).decode(errors="replace")

    def encode(self, text: str) -> list[int]:
        """Text that continues other text, with no markers however it is spelled."""
        if self._adds_space:
            # SentencePiece puts a space before the first word, so let a newline take it.
            lead = self._encode("\n")
            ids = self._encode("\n" + text)
            if ids[: len(lead)] == lead:
                return ids[len(lead) :]
        return self._encode(text)

    def encode_bytes(self, data: bytes) -> list[int]:
        """Like `encode`. The bytes of a split character stay bytes, to meet their other half."""
        ids: list[int] = []
        for n, part in enumerate(_STRAY_BYTES.split(data.decode(errors="surrogateescape"))):
            if n % 2 == 0:
                ids += self.encode(part)
                continue
            stray = part.encode(errors="surrogateescape")
            if all(byte in self._byte_ids for byte in stray):
                ids += [self._byte_ids[byte] for byte in stray]
            else:
                ids += self.encode("\ufffd")
        return ids

    def encode_markup(self, text: str, literals: dict[int, str] | None = None) -> list[int]:
        """Text in which markers count. `literals` maps stand-in characters to plain text."""
        ids: list[int] = []
        for n, part in enumerate(self.marker_pattern.split(text)):
            is_marker = n % 2 == 1
            if is_marker:
                ids.append(self.markers[part])
            else:
                ids += self.encode(part.translate(literals or {}))
        return ids

    def _look_up(self, ids: Sequence[int]) -> list[bytes]:
        pieces, size = self.pieces, len(self.pieces)
        return [pieces[i] if 0 <= i < size else REPLACEMENT for i in ids]

    def _encode(self, text: str) -> list[int]:
        ids: list[int] = []
        for i in self._plain.encode(text).ids:
            if i in self._word_ids:
                ids.append(self._word_ids[i])
            elif i in self.marker_ids and i != self.unknown:
                # Word-level and unigram models hold their markers as words too.
                letters = self._plain.encode_batch(list(self.pieces[i].decode().strip()))
                ids += [j for letter in letters for j in letter.ids if j != i]
            else:
                ids.append(i)
        return ids


def _pieces(backend: Tokenizer) -> list[bytes]:
    """What each id adds to a text that has already begun."""
    tokens = {i: token for token, i in backend.get_vocab(with_added_tokens=False).items()}
    added = {i: token.content for i, token in backend.get_added_tokens_decoder().items()}
    pieces = [REPLACEMENT] * (max(tokens.keys() | added.keys()) + 1)
    decoder = backend.decoder
    if decoder is not None and decoder.decode(["Ã", "©"]) == "é":
        alphabet = _byte_level_alphabet()
        for i in tokens.keys() - added.keys():
            pieces[i] = tokens[i].translate(alphabet).encode("latin-1")
        for i, token in added.items():
            pieces[i] = token.encode()
        return pieces

    # Decoders treat the first token differently, so each is decoded after another.
    join = " ".join if decoder is None else decoder.decode
    byte_fallback = join(["<0x41>"]) == "A"
    lead = len(join(["a"]))
    for i, token in (tokens | added).items():
        byte = _BYTE_TOKEN.fullmatch(token) if byte_fallback else None
        pieces[i] = bytes.fromhex(byte[1]) if byte else join(["a", token])[lead:].encode()
    return pieces


def _byte_level_alphabet() -> dict[int, int]:
    """Byte-level BPE writes the unprintable bytes as the characters from U+0100 on."""
    unprintable = [*range(0x21), *range(0x7F, 0xA1), 0xAD]
    return {0x100 + n: byte for n, byte in enumerate(unprintable)}


def load_tokenizer(model: str, trust_remote_code: bool) -> PreTrainedTokenizerFast:
    """The tokenizer that `tokenizer.json` describes, whatever class the model's config names.

    transformers 5 rebuilds a tokenizer from that class, and keeps only the vocabulary and merges of
    the file. Where the label is wrong, so is every prompt:
    https://github.com/huggingface/transformers/issues/45488
    """
    from transformers import AutoTokenizer, PreTrainedTokenizerFast
    from transformers.models.auto.tokenization_auto import get_tokenizer_config

    settings = get_tokenizer_config(model)
    if (trust_remote_code and "auto_map" in settings) or not _has_tokenizer_json(model):
        return AutoTokenizer.from_pretrained(model, trust_remote_code=trust_remote_code)
    tokenizer = PreTrainedTokenizerFast.from_pretrained(model)
    if any(
        not getattr(tokenizer, role) and role not in settings for role in ("bos_token", "eos_token")
    ):
        # An older model, such as GPT-2, leaves its BOS and EOS to the defaults of its class.
        labelled = AutoTokenizer.from_pretrained(model, trust_remote_code=False)
        for role in _ROLES:
            token = getattr(tokenizer, role) or getattr(labelled, role)
            if token and tokenizer.backend_tokenizer.token_to_id(token) is not None:
                setattr(tokenizer, role, token)
    return tokenizer


def check_round_trip(name: str, tokenizer: PreTrainedTokenizerFast, vocabulary: Vocabulary) -> None:
    """A small tokenizer may lack some characters, but one that loses every space is broken."""
    try:
        back = vocabulary.decode(_encode_probe(tokenizer)).removeprefix(" ")
    except Exception as error:  # `tokenizers` raises nothing narrower
        logger.warning("The tokenizer of %s cannot encode %r: %s", name, _PROBE, error)
        return
    problem = f"The tokenizer of {name} turns {_PROBE!r} into {back!r}."
    if " " not in back.strip():
        raise UserError(
            f"{problem} Its files may have been saved under the wrong tokenizer_class. Replace "
            "them with the tokenizer.json and tokenizer_config.json of the original model."
        )
    if back != _PROBE:
        logger.warning("%s Questions and corrections will change in the same way.", problem)


def relabel_tokenizer(tokenizer: PreTrainedTokenizerFast, folder: Path) -> None:
    """Makes AutoTokenizer read a copy of a model's files as `tokenizer`, if it would not.

    transformers puts some wrong labels right by the model's hub name, which a copy has lost.
    """
    from transformers import AutoTokenizer

    path = folder / "tokenizer_config.json"
    settings = json.loads(path.read_bytes()) if path.exists() else {}
    if "auto_map" in settings or not (folder / "tokenizer.json").exists():
        return
    labelled = AutoTokenizer.from_pretrained(folder, trust_remote_code=False)
    if _encode_probe(labelled) != _encode_probe(tokenizer):
        settings |= {role: getattr(tokenizer, role) for role in _ROLES}
        settings["tokenizer_class"] = "PreTrainedTokenizerFast"
        write_text(path, json.dumps(settings, indent=2, ensure_ascii=False) + "\n")


def _encode_probe(tokenizer: PreTrainedTokenizerFast) -> list[int]:
    return tokenizer.encode(_PROBE, add_special_tokens=False)


def _has_tokenizer_json(model: str) -> bool:
    from transformers.utils import cached_file

    try:
        return cached_file(model, "tokenizer.json") is not None
    except OSError:
        return False
