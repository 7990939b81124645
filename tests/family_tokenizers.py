"""A small tokenizer for each family, saved the way that the family's own is published.

The ordinary tokens are ours: the bytes and a few words. The family's are the special tokens that
its template and generation config use, the tokenizer's class, BOS and EOS, and the template, which
is read from `trl`. Granite is the exception: `trl` has no template for it, so it gets a stand-in
with its markers.
"""

# ruff: noqa: RUF001 (DeepSeek spells its tokens with full-width bars)

import datetime
import json
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

from tokenizers import AddedToken, Regex, Tokenizer, decoders, pre_tokenizers, processors
from tokenizers.models import BPE
from tokenizers.normalizers import Replace

GRANITE_STAND_IN = (
    "{% for turn in messages %}"
    "<|start_of_role|>{{ turn.role }}<|end_of_role|>{{ turn.content }}<|end_of_text|>{{ '\\n' }}"
    "{% endfor %}"
    "{% if add_generation_prompt %}<|start_of_role|>assistant<|end_of_role|>{% endif %}"
)
WORDS = (" the", " is", " and", " of", " so", "So", "What", "user", "assistant", "think", "However")
PUNCTUATION = ("\n\n", ".\n\n", ",\n\n", ">\n\n", ".</", "</")
DATE = datetime.date(2025, 3, 14)
SPLIT = r" ?\p{L}+|\p{N}| ?[^\s\p{L}\p{N}]+[\r\n]*|\s*[\r\n]+|\s+(?!\S)|\s+"


@dataclass(frozen=True)
class Family:
    template: str | None  # its name in `trl`
    tokenizer_class: str
    lineage: str  # the families of one lineage have the same ordinary tokens
    special: str
    eos: str
    stops: str  # the EOS tokens of the generation config
    pad: str | None = None
    bos: str | None = None
    adds_bos: bool = False
    added: str = ""  # tokens that are added, but not special


def _qwen(template, added="<think> </think>"):
    return Family(
        template,
        "Qwen2Tokenizer",
        "qwen",
        "<|endoftext|> <|im_start|> <|im_end|> "
        "<|vision_start|> <|vision_end|> <|image_pad|> <|video_pad|>",
        eos="<|im_end|>",
        stops="<|im_end|> <|endoftext|>",
        pad="<|endoftext|>",
        added=f"<tool_call> </tool_call> {added}",
    )


def _r1(lineage):
    bos, eos = "<｜begin▁of▁sentence｜>", "<｜end▁of▁sentence｜>"
    return Family(
        "deepseek_r1_distill",
        "LlamaTokenizerFast",
        lineage,
        f"{bos} {eos}",
        eos=eos,
        stops=eos,
        pad=eos,
        bos=bos,
        adds_bos=True,
        added="<｜User｜> <｜Assistant｜> <think> </think>",
    )


def _gemma(template, special, stops):
    return Family(
        template,
        "GemmaTokenizer",
        "gemma",
        f"<pad> <eos> <bos> <unk> <mask> {special}",
        eos="<eos>",
        stops=f"<eos> {stops}",
        pad="<pad>",
        bos="<bos>",
        adds_bos=template == "gemma3",
    )


FAMILIES = {
    "qwen2.5": _qwen("qwen2_5", added=""),
    "qwen3": _qwen("qwen3"),
    "qwen3_moe": _qwen("qwen3"),
    "qwen3.5": _qwen("qwen3_5_think"),
    "llama3": Family(
        "llama3_2",
        "PreTrainedTokenizerFast",
        "llama",
        "<|begin_of_text|> <|end_of_text|> <|start_header_id|> <|end_header_id|> <|eom_id|> "
        "<|eot_id|> <|python_tag|>",
        eos="<|eot_id|>",
        stops="<|end_of_text|> <|eom_id|> <|eot_id|>",
        bos="<|begin_of_text|>",
        adds_bos=True,
    ),
    "r1_qwen": _r1("qwen"),
    "r1_llama": _r1("llama"),
    "mistral": Family(
        "mistral_v2",
        "LlamaTokenizer",
        "mistral",
        "<unk> <s> </s>",
        eos="</s>",
        stops="</s>",
        bos="<s>",
        adds_bos=True,
    ),
    "gemma3": _gemma(
        "gemma3",
        "<start_of_turn> <end_of_turn> <start_of_image> <end_of_image> <image_soft_token>",
        stops="<end_of_turn>",
    ),
    "gemma4": _gemma(
        "gemma4_v5",
        "<|tool_call> <tool_call|> <|tool_response> <tool_response|> <|think|> <|channel> "
        "<channel|> <|turn> <turn|>",
        stops="<turn|> <|tool_response>",
    ),
    "phi4_mini": Family(
        "phi4_mini",
        "GPT2Tokenizer",
        "phi",
        "<|endoftext|> <|assistant|> <|end|> <|user|> <|system|>",
        eos="<|endoftext|>",
        stops="<|end|> <|endoftext|>",
        pad="<|endoftext|>",
        bos="<|endoftext|>",
    ),
    "olmo3_think": Family(
        "olmo3_think",
        "GPT2Tokenizer",
        "olmo",
        "<|endoftext|> <|im_start|> <|im_end|> <|pad|>",
        eos="<|endoftext|>",
        stops="<|im_end|> <|endoftext|>",
        pad="<|pad|>",
        bos="<|endoftext|>",
    ),
    "granite": Family(
        None,
        "GPT2Tokenizer",
        "granite",
        "<|end_of_text|> <|start_of_role|> <|end_of_role|> <|tool_call|>",
        eos="<|end_of_text|>",
        stops="<|end_of_text|>",
        pad="<|end_of_text|>",
        bos="<|end_of_text|>",
    ),
    "smollm2": Family(
        "smollm2",
        "GPT2Tokenizer",
        "smollm",
        "<|endoftext|> <|im_start|> <|im_end|>",
        eos="<|im_end|>",
        stops="<|im_end|>",
        pad="<|im_end|>",
        bos="<|im_start|>",
    ),
    "gpt_oss": Family(
        "gptoss",
        "PreTrainedTokenizerFast",
        "harmony",
        "<|startoftext|> <|endoftext|> <|return|> <|constrain|> <|channel|> <|start|> <|end|> "
        "<|message|> <|call|>",
        eos="<|return|>",
        stops="<|return|> <|endoftext|> <|call|>",
        pad="<|endoftext|>",
        bos="<|startoftext|>",
    ),
}
LINEAGES = sorted({family.lineage for family in FAMILIES.values()})


def trl_template(name):
    folder = Path(find_spec("trl").origin).parent / "chat_templates"
    return (folder / f"{name}.jinja").read_text(encoding="utf-8")


def _bpe(alphabet, spell, lineage, **options):
    """Each word is built from its left. A lineage has its own order, and so its own ids."""
    turn = LINEAGES.index(lineage)
    words = [spell(word) for word in (*PUNCTUATION, *WORDS[turn:], *WORDS[:turn])]
    merges = list(dict.fromkeys((w[:n], w[n]) for w in words for n in range(1, len(w))))
    tokens = [*alphabet, *(left + right for left, right in merges)]
    return Tokenizer(BPE({token: i for i, token in enumerate(tokens)}, merges, **options))


def _byte_level(lineage):
    to_bytes = pre_tokenizers.ByteLevel(add_prefix_space=False, use_regex=False)
    alphabet = sorted(to_bytes.alphabet())
    backend = _bpe(alphabet, lambda word: to_bytes.pre_tokenize_str(word)[0][0], lineage)
    split = pre_tokenizers.Split(Regex(SPLIT), "isolated")
    backend.pre_tokenizer = pre_tokenizers.Sequence([split, to_bytes])
    backend.decoder = decoders.ByteLevel()
    backend.post_processor = processors.ByteLevel(trim_offsets=False)
    return backend


def _byte_fallback(lineage):
    alphabet = [*(f"<0x{byte:02X}>" for byte in range(256)), "▁", "\n", *map(chr, range(33, 127))]
    backend = _bpe(alphabet, lambda word: word.replace(" ", "▁"), lineage, byte_fallback=True)
    steps = [decoders.Replace("▁", " "), decoders.ByteFallback(), decoders.Fuse()]
    if lineage == "mistral":  # a space goes before the first word, and comes off again
        backend.pre_tokenizer = pre_tokenizers.Metaspace(prepend_scheme="first", split=False)
        steps.append(decoders.Strip(left=1))
    else:
        backend.normalizer = Replace(" ", "▁")
    backend.decoder = decoders.Sequence(steps)
    return backend


def save(family, folder):
    """Writes the tokenizer and the generation config. Returns what config.json must say of them.

    A model's `save_pretrained` writes a generation config too, so call this after it.
    """
    row, folder = FAMILIES[family], Path(folder)
    backend = (_byte_fallback if row.lineage in ("gemma", "mistral") else _byte_level)(row.lineage)
    backend.add_special_tokens(row.special.split())
    backend.add_tokens([AddedToken(token, normalized=False) for token in row.added.split()])
    if row.adds_bos:
        backend.post_processor = processors.TemplateProcessing(
            single=f"{row.bos} $A", special_tokens=[(row.bos, backend.token_to_id(row.bos))]
        )
    roles = {"bos_token": row.bos, "eos_token": row.eos, "pad_token": row.pad}
    ids = {f"{role}_id": token and backend.token_to_id(token) for role, token in roles.items()}
    files = {
        "tokenizer_config": roles
        | {
            "tokenizer_class": row.tokenizer_class,
            "add_bos_token": row.adds_bos,
            "unk_token": "<unk>" if "<unk>" in row.special else None,
            "clean_up_tokenization_spaces": False,
            "chat_template": trl_template(row.template) if row.template else GRANITE_STAND_IN,
        },
        "generation_config": ids | {"eos_token_id": [*map(backend.token_to_id, row.stops.split())]},
    }
    folder.mkdir(parents=True, exist_ok=True)
    backend.save(str(folder / "tokenizer.json"))
    for name, content in files.items():
        (folder / f"{name}.json").write_text(json.dumps(content, indent=2), encoding="utf-8")
    return ids | {"vocab_size": backend.get_vocab_size()}


def save_without_weights(family, folder, template=None, **config):
    """All that `ChatModel.load` reads. Only the tokenizer is the family's, not the architecture."""
    config = save(family, folder) | {"model_type": "llama"} | config
    (folder / "config.json").write_text(json.dumps(config))
    if template:
        (folder / "chat_template.jinja").write_text(template, encoding="utf-8")
    return folder


def load(family, folder, format="auto", template=None):
    from motab_train.chat import ChatModel

    return ChatModel.load(str(save_without_weights(family, folder, template)), format, date=DATE)


def published(folder):
    """Encodes text, markers and all, by the folder's tokenizer.json and nothing else."""
    backend = Tokenizer.from_file(str(Path(folder) / "tokenizer.json"))
    return lambda text: backend.encode(text, add_special_tokens=False).ids
