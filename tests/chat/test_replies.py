"""Ready-made replies, and an end of turn that the student never learned."""

import pytest
import torch
from safetensors.torch import save_file

from family_tokenizers import DATE, FAMILIES, load, published
from motab_train.chat.end_of_turn import check_end_is_learned
from motab_train.chat.replies import reply_ids
from motab_train.config.settings import CustomFormat
from motab_train.errors import UserError

REASONED = "<think>\nSo it is.\n</think>\n\nFour."


@pytest.fixture(scope="module")
def chats(tmp_path_factory):
    return {family: load(family, tmp_path_factory.mktemp(family)) for family in FAMILIES}


@pytest.mark.parametrize(
    ("family", "reply"),
    [
        *((name, " Four. \n") for name in ("qwen2.5", "llama3", "mistral", "gemma3", "phi4_mini")),
        *((name, REASONED) for name in ("qwen2.5", "qwen3", "qwen3.5")),
        ("qwen3", "Four."),
    ],
)
def test_prompt_and_reply_are_the_templates_conversation(chats, family, reply):
    chat = chats[family]
    turns = [{"role": "user", "content": "Why?"}, {"role": "assistant", "content": reply}]
    variables = {"strftime_now": DATE.strftime, "enable_thinking": True}
    whole = chat.tokenizer.apply_chat_template(turns, tokenize=False, **variables)
    end = chat.decode([chat.end_of_turn])
    prompt, ids = chat.prompt("Why?"), reply_ids(chat, reply)
    assert prompt.text + chat.decode(ids) == whole[: whole.rindex(end)] + end
    if "\n\n" not in prompt.text[-1:] + chat.decode(ids)[:1]:  # which would be one token
        assert [*prompt.ids, *ids] == published(chat.name)(whole[: whole.rindex(end)] + end)


@pytest.mark.parametrize("family", FAMILIES)
def test_reasoning_is_kept_and_closed_once(chats, family):
    chat = chats[family]
    ids = reply_ids(chat, REASONED)
    assert "So it is." in chat.decode(ids) and chat.final_answer(ids).endswith("Four.")
    assert [i for i in ids if i in chat.stop_ids] == [chat.end_of_turn] == ids[-1:]
    if chat.format.thinks:
        assert chat.decode(ids[: chat.tokens_before_close(ids)]).strip() == "So it is."
        assert chat.final_answer(reply_ids(chat, "Four.")) == "Four."


def test_a_reply_that_spells_the_end_of_turn_goes_on(chats):
    chat = chats["qwen2.5"]
    ids = reply_ids(chat, "Write <|im_end|> last.")
    assert chat.decode(ids[:-1]) == "Write <|im_end|> last." and chat.end_of_turn not in ids[:-1]


@pytest.mark.parametrize("name", ["lm_head.weight", "model.embed_tokens.weight"])
def test_an_end_of_turn_that_was_never_learned_is_refused(name, tmp_path):
    chat = load("qwen2.5", tmp_path)
    generator = torch.Generator().manual_seed(0)
    learned = torch.randn(chat.embedding_size, 16, generator=generator)
    save_file({name: learned}, tmp_path / "model.safetensors")
    check_end_is_learned(chat, tmp_path)

    rows = learned.clone()
    rows[:30] = rows[chat.end_of_turn] + 1e-3 * torch.randn(30, 16, generator=generator)
    save_file({"model.embed_tokens.weight": learned, name: rows}, tmp_path / "model.safetensors")
    with pytest.raises(UserError) as refusal:
        check_end_is_learned(chat, tmp_path)
    said = str(refusal.value)
    assert "never learned <|im_end|>" in said and "30 other tokens" in said
    assert "student.format.end_of_turn='<|endoftext|>'" in said

    mended = load("qwen2.5", tmp_path, CustomFormat(end_of_turn="<|endoftext|>"))
    check_end_is_learned(mended, tmp_path)
