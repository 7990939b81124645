"""A correction that would teach the student to give up is not trained on."""

import asyncio
from types import SimpleNamespace

import pytest

from family_tokenizers import load, published
from motab_train.chat import Bridge
from motab_train.config.recipe import from_overrides
from motab_train.data import Question
from motab_train.engines.backend import Generation, Scores
from motab_train.grading.grader import Grader
from motab_train.methods import find_method
from motab_train.store.trajectory import parse_trajectory
from motab_train.synthesis.client import Model
from motab_train.synthesis.writer import Assignment, Writer


def scripted(chat, script):
    """A model that writes `script`, and finds the first step safe and no other."""

    async def generate(ids, sampling):
        return Generation(published(chat.name)(script), 0)

    async def score(ids, offsets, top_k, target_k=0):
        steps = len(offsets) - 1
        return Scores([0.0, *[-9.0] * (steps - 1)], [0.0] * steps, 0)

    return SimpleNamespace(context=2048, generate=generate, score=score)


def written(tmp_path, attempt, correction, *keys, student="llama3"):
    fixed = ["max_length=512", "synthesis.first_window=200", "motab.gamma0=0.5"]
    recipe = from_overrides([*fixed, "motab.self_revisions=1", *keys])
    chats = load(student, tmp_path / "student"), load("llama3", tmp_path / "teacher")
    end = chats[0].decode([chats[0].end_of_turn])
    models = (
        Model.of("student", scripted(chats[0], attempt + end), chats[0], recipe),
        Model.of("teacher", scripted(chats[1], correction), chats[1], recipe),
    )
    with Grader() as grader:
        writer = Writer(recipe, find_method(recipe.method), 1, *models, Bridge(*chats), grader)
        line = asyncio.run(writer(Assignment("0-0", Question("0", "Why?"))))
    return parse_trajectory(line, "test")


@pytest.mark.parametrize("student", ["llama3", "qwen3"])
@pytest.mark.parametrize("stitch", [True, False])
@pytest.mark.parametrize(
    ("correction", "reason"),
    [
        ("So 4.<|eot_id|>", None),
        ("<|eot_id|>", "the correction is empty"),
        (" \n<|eot_id|>", "the correction is empty"),
        ("Hm.<|python_tag|>f(1)<|eom_id|>", "the teacher called a tool"),
    ],
)
def test_only_a_real_correction_is_trained_on(tmp_path, student, stitch, correction, reason):
    keys = f"motab.stitch={stitch}"
    sample = written(tmp_path, "Good.\n\nBad.", correction, keys, student=student)
    assert sample.breach == 2 and sample.filtered == reason
    assert bool(sample.loss_spans) == (reason is None)


def test_the_end_of_turn_is_trained_in_place_of_a_needless_revision(tmp_path):
    sample = written(tmp_path, "So 4.\n\nHowever,\n\nNo.", "<|eot_id|>")
    assert (sample.breach, sample.text, sample.finished) == (2, "So 4.\n\n", True)
    assert sample.loss_spans == [(sample.prompt_length, len(sample.token_ids))]


def test_a_tool_call_spoils_any_methods_sample(tmp_path):
    sample = written(tmp_path, "", "Hm.<|python_tag|>f(1)<|eom_id|>", "method=sft")
    assert sample.filtered == "the teacher called a tool" and not sample.loss_spans
