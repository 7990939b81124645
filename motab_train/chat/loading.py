"""A model's tokenizer, as its tokenizer.json spells it.

transformers 5 rebuilds a tokenizer from the class that its config names, and keeps only the
vocabulary and merges of the file. Where the label is wrong, so is every prompt:
https://github.com/huggingface/transformers/issues/45488
"""

import json
import logging
from pathlib import Path
from typing import Any

from motab_train.base.files import write_text
from motab_train.chat.vocabulary import Vocabulary
from motab_train.errors import UserError

logger = logging.getLogger(__name__)

_PROBE = "So x = 12345, isn't it?\n\n  Then é ≤ 中.\n"
_ROLES = ("bos_token", "eos_token", "unk_token", "pad_token")


def load_tokenizer(model: str, trust_remote_code: bool = False) -> Any:
    from transformers import AutoTokenizer, PreTrainedTokenizerFast
    from transformers.models.auto.tokenization_auto import get_tokenizer_config

    settings = get_tokenizer_config(model)
    if (trust_remote_code and "auto_map" in settings) or not _has_tokenizer_json(model):
        return AutoTokenizer.from_pretrained(model, trust_remote_code=trust_remote_code)
    tokenizer = PreTrainedTokenizerFast.from_pretrained(model)
    if any(not getattr(tokenizer, role) and role not in settings for role in _ROLES[:2]):
        # An older model, such as GPT-2, leaves its BOS and EOS to the defaults of its class.
        labelled = AutoTokenizer.from_pretrained(model, trust_remote_code=False)
        for role in _ROLES:
            token = getattr(tokenizer, role) or getattr(labelled, role)
            if token and tokenizer.backend_tokenizer.token_to_id(token) is not None:
                setattr(tokenizer, role, token)
    return tokenizer


def check_round_trip(name: str, tokenizer: Any, vocabulary: Vocabulary) -> None:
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


def relabel_tokenizer(tokenizer: Any, folder: Path) -> None:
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


def _encode_probe(tokenizer: Any) -> list[int]:
    return tokenizer.encode(_PROBE, add_special_tokens=False)


def _has_tokenizer_json(model: str) -> bool:
    from transformers.utils import cached_file

    try:
        return cached_file(model, "tokenizer.json") is not None
    except OSError:
        return False
