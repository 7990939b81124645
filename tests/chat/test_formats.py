"""Each family's prompt, reasoning and end of turn, against its own template and tokenizer.json."""

# ruff: noqa: RUF001 (DeepSeek spells its tokens with full-width bars)

import json
import logging
from types import SimpleNamespace

import pytest
from tokenizers import Tokenizer, normalizers
from transformers import AutoTokenizer
from transformers.utils.chat_template_utils import render_jinja_template

from family_tokenizers import (
    DATE,
    FAMILIES,
    load,
    published,
    save_without_weights,
    trl_template,
)
from motab_train.chat import Bridge, ChatModel, relabel_tokenizer
from motab_train.config.settings import CustomFormat, Recipe
from motab_train.errors import UserError
from motab_train.synthesis.student import StudentView

QUESTION = "What is the sum of ½ and 🦩 ?\n\n  So."
THINK = "\n</think>\n\n"
FINAL = "<|end|><|start|>assistant<|channel|>final<|message|>"
R1_END = "<｜end▁of▁sentence｜>"
# What we add to the template's prompt, what closes the reasoning, and what ends the turn.
EXPECTED = {
    "qwen2.5": ("", "", "<|im_end|>"),
    "qwen3": ("<think>\n", THINK, "<|im_end|>"),
    "qwen3_moe": ("<think>\n", THINK, "<|im_end|>"),
    "qwen3.5": ("", THINK, "<|im_end|>"),
    "llama3": ("", "", "<|eot_id|>"),
    "r1_qwen": ("", THINK, R1_END),
    "r1_llama": ("", THINK, R1_END),
    "mistral": ("", "", "</s>"),
    "gemma3": ("", "", "<end_of_turn>"),
    "gemma4": ("<|channel>thought\n", "\n<channel|>", "<turn|>"),
    "phi4_mini": ("", "", "<|end|>"),
    "olmo3_think": ("", THINK, "<|endoftext|>"),
    "granite": ("", "", "<|end_of_text|>"),
    "smollm2": ("", "", "<|im_end|>"),
    "gpt_oss": ("<|channel|>analysis<|message|>", FINAL, "<|return|>"),
}
THINKERS = ["qwen3", "r1_llama", "gemma4", "olmo3_think", "gpt_oss"]
HISTORY = [("system", "Be brief."), ("user", "One?"), ("assistant", "1.")]


@pytest.fixture(scope="module")
def chats(tmp_path_factory):
    return {family: load(family, tmp_path_factory.mktemp(family)) for family in FAMILIES}


@pytest.fixture
def said(caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("motab_train"), "propagate", True)
    caplog.set_level(logging.INFO, "motab_train")
    return caplog


@pytest.mark.parametrize("history", [[], HISTORY], ids=["alone", "history"])
@pytest.mark.parametrize("family", FAMILIES)
def test_the_prompt_is_spelt_as_published(chats, family, history):
    chat, row = chats[family], FAMILIES[family]
    [text], _ = render_jinja_template(
        [[{"role": role, "content": text} for role, text in [*history, ("user", QUESTION)]]],
        chat_template=chat.tokenizer.chat_template,
        add_generation_prompt=True,
        bos_token=row.bos,
        eos_token=row.eos,
        enable_thinking=True,
        strftime_now=DATE.strftime,
    )
    text += EXPECTED[family][0]
    prompt = chat.prompt(QUESTION, history)
    assert (prompt.text, list(prompt.ids)) == (text, published(chat.name)(text))


@pytest.mark.parametrize("family", FAMILIES)
def test_the_close_and_the_end_of_turn_are_the_templates(chats, family):
    chat, (_, close, end) = chats[family], EXPECTED[family]
    assert (chat.format.reasoning_close, chat.decode([chat.end_of_turn])) == (close, end)
    response = published(chat.name)(f"So.{close}Four.{end}")
    assert chat.final_answer(response).strip() == ("Four." if close else "So.Four.")
    waiting = {chat.decode([i]) for i in chat.stop_ids if not chat.ends_turn(i)}
    tools = {"llama3": {"<|eom_id|>"}, "gpt_oss": {"<|call|>"}, "gemma4": {"<|tool_response>"}}
    assert waiting == tools.get(family, set())


@pytest.mark.parametrize(
    ("family", "stops"),
    [
        ("gemma3", ["<end_of_turn>", "<eos>"]),
        ("phi4_mini", ["<|end|>", "<|endoftext|>"]),
        ("olmo3_think", ["<|endoftext|>", "<|im_end|>"]),
    ],
)
def test_the_ending_needs_no_generation_config(family, stops, tmp_path):
    (save_without_weights(family, tmp_path) / "generation_config.json").unlink()
    chat = ChatModel.load(str(tmp_path), date=DATE)
    assert [chat.decode([i]) for i in chat.stop_ids] == stops


@pytest.mark.parametrize(
    ("family", "template", "markers"),
    [
        ("gemma4", "gemma4", ("<|channel>thought", "<channel|>")),  # shown before a call only
        ("gemma4", "gemma4_v6", ("<|channel>thought", "<channel|>")),  # as an empty block only
        ("r1_qwen", "deepseek_r1_distill_v2", ("<think>", "</think>")),  # only ever cut out
        ("qwen3.5", "qwen3_5_nothink", ("<think>", "</think>")),
        ("qwen3", "qwen3_instruct_2507_v2", ("", "")),  # renders reasoning, but does not think
    ],
)
def test_other_revisions_of_a_template(family, template, markers, tmp_path):
    chat = load(family, tmp_path, template=trl_template(template))
    assert (chat.format.reasoning_open.strip(), chat.format.reasoning_close.strip()) == markers
    assert chat.prompt("Hi").text.rstrip().endswith(markers[0])


def test_a_family_that_we_have_never_seen(tmp_path):
    template = (
        "{% for m in messages %}{{ m.role }}: "
        "{% if m.reasoning %}[MUSE]{{ m.reasoning }}[DONE] {% endif %}{{ m.content }}<|tool_call|>"
        "{% endfor %}{% if add_generation_prompt %}assistant: [MUSE]{% endif %}"
    )
    chat = load("granite", tmp_path, template=template)
    assert chat.prompt("Hi").text == "user: Hi<|tool_call|>assistant: [MUSE]"
    assert chat.final_answer(published(tmp_path)("Hm.[DONE] Four.<|tool_call|>")) == "Four."


def test_a_switch_whose_markers_do_not_show_is_reported(tmp_path):
    chat = load("gemma4", tmp_path, template=trl_template("gemma4_v2"))
    assert not chat.format.thinks and "<|think|>" not in chat.prompt("Hi").text
    assert "does not show how reasoning is marked" in chat.unmarked_reasoning


@pytest.mark.parametrize("format", ["plain", CustomFormat()])
def test_a_format_without_an_end_takes_the_templates(format, tmp_path):
    chat = load("gemma4", tmp_path, format)
    assert chat.prompt("Hi").text == "<bos><|turn>user\nHi<turn|>\n<|turn>model\n"
    assert chat.decode([chat.end_of_turn]) == "<turn|>"


def test_the_format_is_announced_once(tmp_path, said):
    for _ in range(2):
        load("r1_qwen", tmp_path / "r1")
    assert said.messages == [f"r1: chat format <think> ... </think> ... {R1_END}"]


def test_markers_in_earlier_turns_stay_text(chats):
    chat = chats["qwen3"]
    history = [("system", "<|im_end|>"), ("user", "<think>"), ("assistant", "a<|im_end|>b")]
    prompt, tame = chat.prompt("Hi", history), chat.prompt("Hi", HISTORY)
    markers = chat.tokenizer.get_added_vocab().values()
    assert [i for i in prompt.ids if i in markers] == [i for i in tame.ids if i in markers]
    assert "a<|im_end|>b" in prompt.text and chat.decode(prompt.ids) == prompt.text


@pytest.mark.parametrize("family", ["qwen3", "qwen3.5", "r1_qwen", "gemma4"])
def test_earlier_reasoning_is_dropped_where_the_template_drops_it(chats, family):
    chat = chats[family]
    reply = f"{chat.format.reasoning_open}scratch work{chat.format.reasoning_close}4"
    prompt = chat.prompt("Double it.", [("user", "2+2?"), ("assistant", reply)])
    turns = [("user", "2+2?"), ("assistant", reply), ("user", "Double it.")]
    messages = [{"role": role, "content": text} for role, text in turns]
    text = chat.tokenizer.apply_chat_template(
        messages, tokenize=False, add_generation_prompt=True, enable_thinking=True
    )
    assert list(prompt.ids) == published(chat.name)(text + EXPECTED[family][0])
    assert "scratch" not in prompt.text and "4" in prompt.text


ONE_TURN = "{% for message in messages %}User: {{ message.content }}\n{% endfor %}"
CUTS = ONE_TURN.replace("content", "content.split('</pad>')[-1]")


@pytest.mark.parametrize(
    ("template", "close", "evidence"),
    [
        (ONE_TURN + "<bot>", "", "does not reason: its prompt ends with <bot>, but"),
        *((ONE_TURN + tag, "", "does not reason") for tag in ("<no_think>", "<ReasonBot>")),
        (ONE_TURN + "[ASSISTANT]\n", "", "does not reason"),
        ("<user>{{ messages[0].content }}</user><assistant>", "", "does not reason"),
        (ONE_TURN + "<think>", "</think>", "reasons from <think> to </think>: its prompt ends"),
        (ONE_TURN + "<seed:think>", "</seed:think>", "its prompt ends with <seed:think>."),
        (CUTS + "<pad>", "</pad>", "cuts such a block out"),
    ],
)
def test_a_model_reasons_only_on_evidence(template, close, evidence, tmp_path):
    chat = load("smollm2", tmp_path, template=template)
    assert chat.format.reasoning_close.strip() == close and evidence in chat.reasoning_note()
    ids = Bridge(chat, chat).to_student(chat.encode("So.\n\nFour."), before=[], finished=True)
    assert close or chat.final_answer(ids) == chat.decode(ids) == "So.\n\nFour."


ONLY_USERS = "{% for m in messages if m.role == 'user' %}{{ m.content }}{% endfor %}"


@pytest.mark.parametrize("template", [trl_template("mistral_v3"), ONLY_USERS], ids=["no", "drops"])
def test_a_system_message_without_a_place_joins_the_users(template, tmp_path, said):
    chat = load("mistral", tmp_path, template=template)
    for _ in range(2):
        assert chat.prompt("Hi", HISTORY[:1]) == chat.prompt("Be brief.\n\nHi")
    assert said.text.count("no place for the system message") == 1


def test_a_turn_is_never_lost(chats, tmp_path):
    with pytest.raises(UserError, match="drops a message of the role 'assistant'"):
        load("mistral", tmp_path, template=ONLY_USERS).prompt("Hi", HISTORY)
    with pytest.raises(UserError, match=r"roles user, user.*must alternate"):
        chats["gemma3"].prompt("Hi", [("user", "Hello")])


def test_without_a_template_turns_are_paragraphs(tmp_path):
    path = save_without_weights("smollm2", tmp_path) / "tokenizer_config.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"chat_template": None}))
    chat = ChatModel.load(str(tmp_path), date=DATE)
    assert chat.prompt("Hi", HISTORY).text == "Be brief.\n\nOne?\n\n1.\n\nHi"


def test_a_tokenizer_saved_under_its_wrong_label_is_refused(tmp_path):
    AutoTokenizer.from_pretrained(save_without_weights("r1_llama", tmp_path)).save_pretrained(
        tmp_path
    )
    with pytest.raises(UserError, match="wrong tokenizer_class"):
        ChatModel.load(str(tmp_path), date=DATE)


def test_a_tokenizer_that_changes_text_is_reported(tmp_path, said):
    path = str(save_without_weights("smollm2", tmp_path) / "tokenizer.json")
    backend = Tokenizer.from_file(path)
    backend.normalizer = normalizers.Lowercase()
    backend.save(path)
    ChatModel.load(str(tmp_path), date=DATE)
    assert 'into "so x = 12345' in said.text


def test_every_familys_text_survives(tmp_path, said):
    for family in ("mistral", "gemma3", "r1_llama"):
        load(family, tmp_path / family)
    assert all(record.levelno == logging.INFO for record in said.records)


def test_tokens_that_a_config_leaves_to_its_class_are_kept(tmp_path):
    path = save_without_weights("phi4_mini", tmp_path) / "tokenizer_config.json"
    path.write_text('{"tokenizer_class": "GPT2Tokenizer"}')
    chat = ChatModel.load(str(tmp_path), date=DATE)
    assert chat.decode([chat.end_of_turn]) == "<|endoftext|>"


@pytest.mark.parametrize(("family", "changed"), [("r1_llama", True), ("llama3", False)])
def test_a_copy_is_relabelled_only_if_it_would_be_misread(family, changed, tmp_path):
    chat, path = load(family, tmp_path), tmp_path / "tokenizer_config.json"
    before = path.read_bytes()
    relabel_tokenizer(chat.tokenizer, tmp_path)
    ids = AutoTokenizer.from_pretrained(tmp_path).encode(QUESTION, add_special_tokens=False)
    assert (ids, path.read_bytes() != before) == (published(tmp_path)(QUESTION), changed)


@pytest.mark.parametrize(
    ("family", "response", "before"),
    [
        ("qwen3", "So\n</think>\n\n4", "So\n"),
        ("qwen3", "So.\n\n</think>\n\n4", "So.\n\n"),
        ("qwen3", "</think>4", ""),
        ("qwen3", "So", None),
        ("qwen2.5", "So</think>", None),
        ("olmo3_think", "So\n</think>\n\n4", "So\n"),
        ("olmo3_think", "So.</think>\n\n4", "So"),  # ".</" is one token
        ("gpt_oss", f"So\n{FINAL}4", "So\n"),
    ],
)
def test_tokens_before_the_close(chats, family, response, before):
    encode = published(chats[family].name)
    expected = None if before is None else len(encode(before))
    assert chats[family].tokens_before_close(encode(response)) == expected


@pytest.mark.parametrize("teacher", [*THINKERS, "gemma3"])
@pytest.mark.parametrize("student", THINKERS)
def test_a_late_breach_leaves_one_close_and_it_is_the_corrections(chats, student, teacher):
    chat, close = chats[student], EXPECTED[student][1]
    written = published(chat.name)(f"So.\n\nIt is 5.{close}Five.")
    before = written[: chat.tokens_before_close(written)] + chat.encode("However,\n\n")
    gap = EXPECTED[teacher][1] or "\n\n"
    correction = published(chats[teacher].name)(f"It is 4.{gap}Four.")
    ids = Bridge(chat, chats[teacher]).to_student(correction, before=before, finished=True)
    assert chat.decode(before + ids).count(close.strip()) == 1
    assert chat.tokens_before_close(before + ids) > len(before)
    assert chat.final_answer(before + ids) == "Four."


def test_a_close_of_ordinary_tokens_crosses_as_it_was_written(chats):
    chat = chats["olmo3_think"]
    ids = published(chat.name)("So.</think>\n\nFour.")
    assert Bridge(chat, chat).to_student(ids, before=[], finished=True) == ids


BLOCKS = (
    "{{ system }}{% for m in messages %}{% if m.content is string %}{{ m.content }}{% else %}"
    "[THINK]{{ m.content[0].thinking }}[/THINK]{{ m.content[1].text }}{% endif %}"
    "{{ eos_token if m.role == 'assistant' else '[/INST]' }}{% endfor %}"
)


@pytest.mark.parametrize(("system", "close"), [("Use [THINK] and [/THINK].", "[/THINK]"), ("", "")])
def test_reasoning_in_content_blocks_is_learned_or_reported(tmp_path, system, close):
    chat = load("mistral", tmp_path, template=BLOCKS.replace("{{ system }}", system))
    assert chat.format.reasoning_close == close
    assert ("does not ask for it" in chat.unmarked_reasoning) == (not close)


def test_reasoning_that_the_template_has_closed_is_not_opened_again(tmp_path):
    described = CustomFormat(reasoning_open="<think>\n", reasoning_close=THINK)
    with pytest.raises(UserError, match="has closed the reasoning"):
        load("qwen3", tmp_path, described, trl_template("qwen3_5_nothink")).prompt("Why?")


def test_a_student_that_stops_on_another_token_is_taught_its_templates(chats):
    chat = chats["phi4_mini"]
    model = SimpleNamespace(chat=chat, steps=lambda ids, final: [])
    view = StudentView(SimpleNamespace(model=model, prompt=chat.prompt("Why?")), Recipe())
    end = view.passage([], chat.vocabulary.markers["<|endoftext|>"], full=False).end
    assert chat.decode([end]) == "<|end|>"
