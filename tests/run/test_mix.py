"""`train.mix`: what of a user's conversations is context, what is trained, and what is skipped."""

import json
from pathlib import Path
from types import SimpleNamespace

import pytest

from family_tokenizers import load
from motab_train.config.recipe import from_overrides
from motab_train.errors import UserError
from motab_train.run.mix import mixed_samples
from motab_train.store.run_dir import RunDir

CASES = Path(__file__).with_name("cases")
END = "<|im_end|>"


def turn(role, text, **more):
    return {"role": role, "content": text, **more}


@pytest.fixture(scope="module")
def chats(tmp_path_factory):
    formats = {
        "plain": ("qwen2.5", "auto"),
        "on": ("qwen3", "auto"),
        "off": ("qwen3", "qwen3_instruct"),
    }
    return {
        name: load(family, tmp_path_factory.mktemp(name), format)
        for name, (family, format) in formats.items()
    }


@pytest.fixture
def read(chats, tmp_path):
    def read(case, *more, student="plain", keys=(), in_order=True):
        """Each sample's context, and the text that is trained."""
        rows = (CASES / f"mix_{case}.jsonl").read_text() if case else ""
        (tmp_path / "mix.jsonl").write_text(rows + "".join(json.dumps(row) + "\n" for row in more))
        recipe, chat = (
            from_overrides([f"train.mix.path={tmp_path}/mix.jsonl", *keys]),
            chats[student],
        )
        setup = SimpleNamespace(
            recipe=recipe, written=recipe, folder=RunDir(tmp_path / "run"), chat=lambda _: chat
        )
        samples = mixed_samples(setup)
        if in_order:
            samples.sort(key=lambda sample: int(sample.id[4:]))
        cuts = [(sample.token_ids, sample.loss_spans[0][0]) for sample in samples]
        return [(chat.decode(ids[:cut]), chat.decode(ids[cut:])) for ids, cut in cuts]

    return read


def trained(samples):
    return [text.removesuffix(END) for _, text in samples]


FINE = [{"prompt": "Hi", "completion": "Hello."}] * 2


def test_a_reply_follows_all_that_it_answers(read):
    prime, square, sum = samples = read("lost_turns")
    assert trained(samples) == ["14.", "4.", "19 + 20 + 3 = 42.\n\nAnything else?"]
    assert [prime[0].count(text) for text in ("Name a prime.", "7.", "Now double it.")] == [1, 1, 1]
    assert square[0].index("Name a square.") < square[0].index("16.") < square[0].index("its root")
    assert "19 + 20" not in sum[0]


def test_marks_decide_what_is_trained(read, caplog):
    assert trained(read("not_to_be_trained", *FINE)) == ["It is 25.", "Hello.", "Hello."]
    assert "3 of 6 are skipped: 3 (marked as not to be trained)" in caplog.text
    with pytest.raises(UserError, match="3 of 4 are skipped"):
        read("not_to_be_trained")
    ask = turn("user", "Go on.")
    marked = [ask, turn("assistant", "A", weight=1), ask, turn("assistant", "B", weight=0), ask]
    samples = read(
        None,
        {"messages": [*marked, turn("assistant", "C")]},
        {"messages": [*marked, turn("assistant", "D", weight=0)]},
    )
    assert trained(samples) == ["A", "C", "A"] and "assistant\nB" in samples[1][0]


@pytest.mark.parametrize("student", ["plain", "on"])
def test_reasoning_without_an_answer_is_skipped(read, caplog, student):
    [(context, text), *_] = read("cut_reasoning", *FINE, student=student)
    assert (context + text).count("<think>") == 1 and text.endswith(f"No.{END}")
    assert "2 (no answer after its reasoning)" in caplog.text


def test_a_thinking_student_gets_the_reasoning_wherever_it_is(read):
    two_models = {
        "question": "?",
        "solution": "1",
        "r1_thinking_trajectory": "Hm.",
        "r1_attempt": "2",
    }
    switch = {"input": "?", "output": "<think>So.</think>3", "reasoning": "on"}
    samples = read("reasoning_column", two_models, switch, student="on") + read(
        "thinking_part", student="on"
    )
    assert [text.split("\n</think>\n\n") for text in trained(samples)] == [
        ["Split 18 in two.", "9."],
        ["Split 20 in two.", "10"],
        ["Split 22 in two.", "Half of 22 is 11."],
        ["Hm.", "2"],
        ["So.", "3"],
        ["Split 18.", "9."],
    ]


def test_with_thinking_off_only_the_answer_is_trained(read):
    inline = {"prompt": "?", "completion": "<think>Hm.</think>\n\n8."}
    samples = read("reasoning_when_off", inline, student="off")
    assert trained(samples) == ["9.", "8."] and not any("Hm" in context for context, _ in samples)


def test_an_empty_block_is_context(read):
    samples = read("no_reasoning", student="on")
    assert trained(samples) == ["A pear.", "An oak."] and samples[0][0].endswith("</think>\n\n")


def test_a_reply_gets_one_end_of_turn(read):
    rows = ({"prompt": "?", "completion": text} for text in ("Po.</s>\n", "<s>Po</s>"))
    assert trained(read("own_end", *rows)) == ["The Loire.", "Lake Como.", "Po.", "<s>Po</s>"]


def test_the_seed_draws_from_the_whole_file(read):
    firsts = [trained(read("sorted", keys=[f"seed={n}"], in_order=False))[:10] for n in (0, 0, 1)]
    assert firsts[0] == firsts[1] != firsts[2] and {text[0] for text in firsts[0]} == {"3", "7"}
