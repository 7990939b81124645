import datetime
import logging

import pytest
from tokenizers import Regex, Tokenizer, decoders, models, pre_tokenizers, processors
from transformers import GenerationConfig, LlamaConfig, PreTrainedTokenizerFast

from motab_train.chat import Bridge, ChatModel
from motab_train.chat.formats import detect_format
from motab_train.config.settings import CustomFormat
from motab_train.errors import UserError
from real_tokenizers import DATE, KINDS, chat_model, save_tiny_model, shared_chat_model, template

TEXT = "Let x = ½, so 🦩 ≤ 鱻 🦜.\n\n  Then , it 's done .\n"
OPENINGS = {"qwen3": "<think>\n", "gpt_oss": "<|channel|>analysis<|message|>"}
TOY_TEMPLATE = "{{ messages[0].content }}{{ '\\n' }}"
slow = pytest.mark.slow


def letters(added=(), bos=False, **options):
    """One token a character, as a toy model has."""
    tokens = ["<eos>", "<bos>", "<unk>", "\n", *map(chr, range(32, 127))]
    backend = Tokenizer(models.WordLevel({t: i for i, t in enumerate(tokens)}, unk_token="<unk>"))
    backend.pre_tokenizer = pre_tokenizers.Split(Regex(r"[\s\S]"), "isolated")
    backend.decoder = decoders.Fuse()
    backend.add_tokens(list(added))
    if bos:
        backend.post_processor = processors.TemplateProcessing(
            single="<bos> $A", special_tokens=[("<bos>", 1)]
        )
    roles = {"eos_token": "<eos>", "bos_token": "<bos>", "unk_token": "<unk>"}
    return PreTrainedTokenizerFast(tokenizer_object=backend, **(roles | options))


def toy(tokenizer, format="auto"):
    config = LlamaConfig(vocab_size=len(tokenizer), max_position_embeddings=96)
    return ChatModel("toy", tokenizer, config, GenerationConfig(), format, date=DATE)


@slow
@pytest.mark.parametrize("kind", KINDS)
def test_an_ordinary_prompt_is_the_templates_own(kind):
    chat = shared_chat_model(kind)
    expected = chat.tokenizer.apply_chat_template(
        [{"role": "user", "content": TEXT}],
        add_generation_prompt=True,
        return_dict=False,
        strftime_now=DATE.strftime,
    )
    expected += chat.tokenizer.encode(OPENINGS.get(kind, ""), add_special_tokens=False)
    prompt = chat.prompt(TEXT)
    assert (chat.format.name, chat.format.thinks) == (kind, kind in OPENINGS)
    assert list(prompt.ids) == expected
    assert chat.decode(prompt.ids) == prompt.text
    assert prompt.ids.count(chat.tokenizer.bos_token_id) == (kind == "llama3")


@slow
@pytest.mark.parametrize(("kind", "date"), [("llama3", "14 Mar 2025"), ("gpt_oss", "2025-03-14")])
def test_the_date_is_fixed(kind, date):
    assert date in shared_chat_model(kind).prompt("When?").text


@slow
@pytest.mark.parametrize("kind", [*KINDS, "gpt2"])
def test_text_that_looks_like_a_marker_stays_text(kind):
    chat = shared_chat_model(kind)
    added = chat.tokenizer.get_added_vocab()
    message = "Explain \U000f0000 " + " ".join(added) + "<think>"

    def markers(ids):
        return [i for i in ids if i in added.values()]

    prompt = chat.prompt(message)
    assert markers(prompt.ids) == markers(chat.prompt("Explain").ids)
    assert message in prompt.text
    assert chat.decode(prompt.ids) == prompt.text
    assert markers(chat.encode(message)) == []
    assert chat.decode(chat.encode(message)) == message


@slow
@pytest.mark.parametrize("kind", ["qwen3", "llama3", "gpt2"])
def test_decoding_is_exact_for_every_token(kind):
    chat = shared_chat_model(kind)
    ids = list(range(len(chat.tokenizer)))
    assert chat.decode(ids) == chat.tokenizer.backend_tokenizer.decode(ids, False)
    assert chat.encode(TEXT) == chat.tokenizer.encode(TEXT, add_special_tokens=False)
    assert chat.decode([*chat.encode("a"), len(ids), 10**7]) == "a\ufffd\ufffd"


@slow
@pytest.mark.parametrize(
    ("kind", "stops"),
    [
        ("qwen3", ["<|im_end|>", "<|endoftext|>"]),
        ("llama3", ["<|eot_id|>", "<|end_of_text|>", "<|eom_id|>"]),
        ("gpt_oss", ["<|return|>", "<|endoftext|>", "<|call|>"]),
        ("gpt2", ["<|endoftext|>"]),
    ],
)
def test_stop_tokens(kind, stops):
    chat = shared_chat_model(kind)
    assert chat.decode([chat.end_of_turn]) == stops[0]
    assert sorted(chat.decode([i]) for i in chat.stop_ids) == sorted(stops)


@slow
@pytest.mark.parametrize(
    ("kind", "response", "answer"),
    [
        ("qwen3", "Hm.\n</think>\n\nFour.<|im_end|>", "Four."),
        ("qwen3", "Hm, four.", ""),
        ("qwen3_instruct", "Hm.\n\nFour.", "Hm.\n\nFour."),
        ("gpt_oss", "Hm.<|end|><|start|>assistant<|channel|>final<|message|>Four.", "Four."),
        ("gpt_oss", "Hm.<|end|><|start|>assistant<|channel|>analysis<|message|>Four.", ""),
    ],
)
def test_final_answer(kind, response, answer):
    chat = shared_chat_model(kind)
    assert chat.final_answer(chat.tokenizer.encode(response)) == answer


@slow
def test_a_quoted_close_does_not_end_the_reasoning():
    chat = shared_chat_model("qwen3")
    ids = chat.encode("They ask about </think> here.") + chat.tokenizer.encode("</think>A tag.")
    assert chat.final_answer(ids) == "A tag."


@slow
def test_a_hybrid_qwen3_can_be_told_not_to_think():
    chat = chat_model("qwen3", "qwen3_instruct")
    assert chat.prompt("Hi").text.endswith("assistant\n<think>\n\n</think>\n\n")
    assert chat.final_answer(chat.encode("Four.")) == "Four."


@slow
def test_a_saved_model_loads_as_it_was_built(tmp_path, caplog):
    folder = save_tiny_model("qwen3_instruct", tmp_path / "named-like-gpt-oss")
    with caplog.at_level(logging.INFO, "motab_train"):
        chat = ChatModel.load(str(folder), date=DATE)
    assert "chat format qwen3_instruct" in caplog.text
    assert (chat.context_length, chat.embedding_size) == (2048, 151936)
    assert chat.stop_ids == (151645, 151643)
    assert chat.prompt(TEXT) == shared_chat_model("qwen3_instruct").prompt(TEXT)


QWEN_TOKENS = ["<|im_start|>", "<|im_end|>", "<think>", "</think>"]


def test_an_instruct_template_that_mentions_think_does_not_think():
    mentions = template("qwen3_thinking_2507")
    assert detect_format(mentions, "assistant\n", QWEN_TOKENS).name == "qwen3_instruct"


def test_a_template_that_opens_the_reasoning_is_not_opened_again():
    tokenizer = letters(QWEN_TOKENS, chat_template=template("qwen3_thinking_2507"))
    assert toy(tokenizer).prompt("Hi").text.endswith("<|im_start|>assistant\n<think>\n")
    assert toy(tokenizer).format.name == "qwen3"
    with pytest.raises(UserError, match="opens <think>"):
        toy(tokenizer, "qwen3_instruct")


def test_a_toy_loads_from_its_folder(tmp_path):
    letters(chat_template=TOY_TEMPLATE).save_pretrained(tmp_path)
    LlamaConfig(vocab_size=128, max_position_embeddings=96, eos_token_id=0).save_pretrained(
        tmp_path
    )
    chat = ChatModel.load(str(tmp_path), date=datetime.date(2030, 1, 1))
    assert (chat.format.name, chat.stop_ids, chat.context_length) == ("plain", (0,), 96)
    assert chat.decode(chat.prompt("1+2 <eos>").ids) == "1+2 <eos>\n"
    assert 0 not in chat.prompt("1+2 <eos>").ids


@pytest.mark.parametrize("chat_template", [None, TOY_TEMPLATE, "{{ bos_token }}" + TOY_TEMPLATE])
@pytest.mark.parametrize("message", ["1+2", "<bos>1+2"])
def test_one_bos(chat_template, message):
    ids = toy(letters(bos=True, chat_template=chat_template)).prompt(message).ids
    assert [n for n, token in enumerate(ids) if token == 1] == [0]


def test_added_tokens_that_are_ordinary_text_are_used():
    tokenizer = letters(["<think>", "    "])
    assert toy(tokenizer).encode("a    b") == tokenizer.encode("a    b")


def test_a_marker_that_is_also_a_word_stays_text():
    tokenizer = letters()
    tokenizer.backend_tokenizer.pre_tokenizer = pre_tokenizers.Split(" ", "isolated")
    chat = toy(tokenizer)
    assert chat.encode("a <eos>") == toy(letters()).encode("a <eos>")


def test_sentencepiece_text_continues_without_a_space_and_keeps_its_bytes():
    tokens = ["<eos>", "▁", "a", "1", "▁a", *(f"<0x{byte:02X}>" for byte in range(256))]
    model = models.BPE({t: i for i, t in enumerate(tokens)}, [("▁", "a")], byte_fallback=True)
    backend = Tokenizer(model)
    backend.pre_tokenizer = pre_tokenizers.Metaspace(prepend_scheme="first", split=False)
    backend.decoder = decoders.Sequence(
        [
            decoders.Replace("▁", " "),
            decoders.ByteFallback(),
            decoders.Fuse(),
            decoders.Strip(left=1),
        ]
    )
    chat = toy(PreTrainedTokenizerFast(tokenizer_object=backend, eos_token="<eos>"))
    for text in ("a a é.\n\n", " a"):
        assert chat.decode(chat.encode(text)) == text


def test_a_described_format():
    described = CustomFormat(
        reasoning_open="Work: ",
        reasoning_close="\nAnswer: ",
        end_of_turn="<done>",
        template_kwargs={"mood": "calm"},
    )
    chat = toy(letters(["<done>"], chat_template="{{ mood }} " + TOY_TEMPLATE), described)
    assert chat.prompt("1+2").text == "calm 1+2\nWork: "
    assert chat.decode(chat.stop_ids) == "<done><eos>"
    assert chat.final_answer(chat.encode("1+2=3\nAnswer: 3")) == "3"

    plain = toy(letters())
    bridge = Bridge(chat, plain)
    assert plain.decode(bridge.to_teacher(chat.encode("So.\nAnswer: 3"))) == "So.\n\n3"
    ids = bridge.to_student(plain.encode("So.\n\n3"), before=[], finished=True)
    assert chat.decode(ids) == "So.\n\nAnswer: 3"


def test_a_step_that_the_teachers_tokenizer_drops_still_has_a_token(caplog):
    tokenizer = letters()
    tokenizer.backend_tokenizer.pre_tokenizer = pre_tokenizers.Whitespace()
    student = toy(letters(["\n\n"]))
    assert Bridge(student, toy(tokenizer)).to_teacher(student.encode("\n\n")) == (2,)
    assert "drops the whole" in caplog.text


@pytest.mark.parametrize(
    ("options", "format", "message"),
    [
        ({}, "llama3", r"<\|eot_id\|>.*not a token"),
        ({"added": ["<|im_end|>"]}, "qwen3", "needs the token </think>"),
        ({}, CustomFormat(reasoning_open="<think>"), "reasoning_close is blank"),
        ({}, CustomFormat(reasoning_close="<eos>"), "both closes"),
        ({"eos_token": None}, "auto", "no EOS"),
        ({"chat_template": "{{ raise_exception('No system.') }}"}, "auto", "No system"),
    ],
)
def test_a_format_that_does_not_fit_is_refused(options, format, message):
    with pytest.raises(UserError, match=message):
        toy(letters(**options), format)


def test_a_folder_without_a_model_or_a_tokenizer_is_refused(tmp_path):
    with pytest.raises(UserError, match="Cannot load"):
        ChatModel.load(str(tmp_path), date=DATE)
    for model_type in ("qwen3", "llama", "gpt2"):
        (tmp_path / "config.json").write_text(f'{{"model_type": "{model_type}"}}')
        with pytest.raises(UserError, match="tokenizer"):
            ChatModel.load(str(tmp_path), date=DATE)
