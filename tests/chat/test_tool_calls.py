"""A teacher that calls a tool has not finished."""

import asyncio
from collections import Counter
from types import SimpleNamespace

import pytest

from family_tokenizers import load, published
from motab_train.chat import Bridge
from motab_train.config.settings import Recipe
from motab_train.engines.backend import Generation
from motab_train.synthesis.client import Model, ModelClient
from motab_train.synthesis.student import StudentView
from motab_train.synthesis.teacher import TeacherView

NEXT = "<|end|><|start|>assistant"


def write(tmp_path, family, script, **options):
    """What a thinking student gets from a teacher that writes `script`, and the calls counted."""
    chats = load("qwen3", tmp_path / "student"), load(family, tmp_path / "teacher")
    replies = [Generation(published(chats[1].name)(script), 0)]

    async def generate(ids, sampling):
        return replies.pop()

    recipe, tokens = Recipe(max_length=512), Counter()
    backend = SimpleNamespace(context=2048, generate=generate)
    student, teacher = (
        ModelClient(Model.of(role, backend, chat, recipe), chat.prompt("Hi"), "seed", tokens)
        for role, chat in zip(("student", "teacher"), chats, strict=True)
    )
    view = TeacherView(teacher, StudentView(student, recipe), Bridge(*chats))
    passage = asyncio.run(view.write(**options))
    return passage.text, passage.over, passage.end is not None, tokens["teacher_tool_calls"]


@pytest.mark.parametrize("one_step", [False, True])
@pytest.mark.parametrize(
    ("family", "script", "kept"),
    [
        ("gpt_oss", f"Hm.{NEXT}<|channel|>commentary to=python<|message|>f(1)<|call|>", "Hm."),
        ("gpt_oss", f"Hm.{NEXT} to=a.b<|channel|>commentary json<|message|>{{}}<|call|>", "Hm."),
        ("gpt_oss", f"Hm.{NEXT}<|channel|>analysis to=python<|message|># a.\n\n", "Hm."),
        ("llama3", "Hm.<|python_tag|>f(1)<|eom_id|>", "Hm."),
        ("llama3", '{"name": "f"}<|eom_id|>', ""),
        (
            "gemma4",
            "Hm.\n<channel|><|tool_call>f{}<tool_call|><|tool_response>",
            "Hm.\n</think>\n\n",
        ),
    ],
)
def test_a_call_is_left_out_and_counted(family, script, kept, one_step, tmp_path):
    assert write(tmp_path, family, script, one_step=one_step) == (kept, True, False, 1)


def test_a_step_before_the_call_is_a_step_like_any_other(tmp_path):
    script = "A.\n\nB.<|python_tag|>f(1)<|eom_id|>"
    assert write(tmp_path, "llama3", script, one_step=True) == ("A.\n\n", False, False, 0)


def test_an_answer_still_ends_the_turn(tmp_path):
    script = f"Hm.{NEXT}<|channel|>final<|message|>Four.<|return|>"
    assert write(tmp_path, "gpt_oss", script) == ("Hm.\n</think>\n\nFour.", True, True, 0)
