import random
from functools import cache

import pytest

from motab_train.chat import Bridge, StepSplitter
from real_tokenizers import shared_chat_model

pytestmark = pytest.mark.slow

FINAL = "<|end|><|start|>assistant<|channel|>final<|message|>"
ANALYSIS = "<|end|><|start|>assistant<|channel|>analysis<|message|>"
CLOSES = {"qwen3": "\n</think>\n\n", "gpt_oss": FINAL}
TEXT = "So 🦩 ≤ 鱻.\n\n🦜 is ꙮ, 12345.\n\nDone"


@cache
def bridge(student, teacher):
    return Bridge(shared_chat_model(student), shared_chat_model(teacher))


def written(kind, text):
    """The ids of a model that writes `text`, markers and all."""
    return shared_chat_model(kind).tokenizer.encode(text, add_special_tokens=False)


def correction(student, teacher, text, before="However,\n\n", finished=True):
    ids = bridge(student, teacher).to_student(
        written(teacher, text), before=written(student, before), finished=finished
    )
    return shared_chat_model(student).decode(ids)


def letter_by_letter(kind, text):
    """Ids that encoding the text again would not give."""
    return [token for letter in text for token in written(kind, letter)]


@pytest.mark.parametrize(
    ("student", "teacher", "shared"),
    [
        ("qwen3_instruct", "qwen3", True),
        ("qwen2.5", "qwen3", True),
        ("llama3", "qwen3", False),
        ("qwen3", "gpt_oss", False),
        ("gpt2", "qwen3", False),
    ],
)
def test_ids_are_kept_where_the_vocabularies_agree(student, teacher, shared):
    pair = bridge(student, teacher)
    step, reply = letter_by_letter(student, TEXT), letter_by_letter(teacher, TEXT)
    assert pair.shared_vocabulary == shared
    assert list(pair.to_teacher(step)) == (step if shared else written(teacher, TEXT))
    assert pair.to_student(reply, before=step, finished=False) == (
        reply if shared else written(student, TEXT)
    )


def test_ids_that_the_teacher_lacks_go_through_text():
    kept = letter_by_letter("qwen3", "the")
    step = [*kept, *written("qwen3", "<tool_call><tool_response>"), *kept, 151900]
    assert list(bridge("qwen3_instruct", "qwen2.5").to_teacher(step)) == [
        *kept,
        *written("qwen2.5", "<tool_call><tool_response>"),
        *kept,
        *written("qwen2.5", "\ufffd"),
    ]


def test_a_students_text_never_becomes_the_teachers_marker():
    ids = bridge("llama3", "qwen3").to_teacher(written("llama3", "a</think><|im_end|>"))
    assert max(ids) < 151643
    assert shared_chat_model("qwen3").decode(ids) == "a</think><|im_end|>"


@pytest.mark.parametrize(("student", "teacher"), [("gpt2", "qwen3"), ("llama3", "qwen3")])
def test_a_character_split_between_steps_reaches_the_teacher_whole(student, teacher):
    chat, text = shared_chat_model(student), "a 🦩 b ⊗ ꙮ 鱻"
    ids = chat.encode(text)
    ends = StepSplitter(chat, " ", 100).split(ids, final=True)
    steps = [ids[start:end] for start, end in zip([0, *ends], ends, strict=False)]
    assert any(chat.decode(step).endswith(" \ufffd") for step in steps)
    read = [token for step in steps for token in bridge(student, teacher).to_teacher(step)]
    assert shared_chat_model(teacher).decode(read) == text


@pytest.mark.parametrize(
    ("student", "teacher", "read"),
    [
        ("qwen3", "qwen3", "So.\n</think>\n\nFour."),
        ("qwen3", "gpt_oss", f"So.\n{FINAL}Four."),
        ("qwen3", "qwen3_instruct", "So.\n\nFour."),
        ("gpt_oss", "qwen3", "So.\n</think>\n\nFour."),
    ],
)
def test_the_students_close_becomes_the_teachers(student, teacher, read):
    ids = bridge(student, teacher).to_teacher(written(student, f"So.{CLOSES[student]}Four."))
    assert shared_chat_model(teacher).decode(ids) == read
    assert shared_chat_model(teacher).final_answer(ids) == ("Four." if teacher in CLOSES else read)


@pytest.mark.parametrize("teacher", CLOSES)
@pytest.mark.parametrize("student", ["qwen3_instruct", "qwen2.5", "llama3", "qwen3", "gpt_oss"])
def test_a_correction_arrives_in_the_students_format(student, teacher):
    text = correction(student, teacher, f"It is 4.{CLOSES[teacher]}Four.")
    assert (
        text.replace("\n<|end|>", "<|end|>") == "It is 4." + CLOSES.get(student, "\n\n") + "Four."
    )


def test_the_teachers_ids_are_kept_around_its_close():
    reasoning, answer = letter_by_letter("qwen3", "the sum"), letter_by_letter("qwen3", "four")
    ids = reasoning + written("qwen3", CLOSES["qwen3"]) + answer
    assert bridge("qwen3", "qwen3").to_student(ids, before=[], finished=True) == ids
    plain = bridge("qwen2.5", "qwen3").to_student(ids, before=[], finished=True)
    assert (plain[: len(reasoning)], plain[-len(answer) :]) == (reasoning, answer)


@pytest.mark.parametrize(
    ("teacher", "text", "expected"),
    [
        ("qwen3", "</think>\n\nFour.", "Four."),
        ("qwen3", "<think>\nA.\n</think>\n\nB.</think>C<|im_start|><|endoftext|>", "A.\n\nB.\n\nC"),
        ("gpt_oss", f"A.{ANALYSIS}B.{FINAL}C.", "A.\n\nB.\n\nC."),
        ("gpt_oss", "A.<|end|><|start|>assistant<|channel|>fin", "A.\n\n"),
        ("gpt_oss", "final<|message|>The final analysis.", "The final analysis."),
        ("gpt_oss", "assistant<|channel|>final<|message|>B.", "B."),
        ("gpt_oss", "A.<|channel|>commentary to=a.b <|constrain|>json<|message|>{}", "A.\n\n{}"),
        ("gpt_oss", "A.</think>B.", "A.\n\nB."),
    ],
)
def test_no_markup_reaches_a_student_that_does_not_think(teacher, text, expected):
    assert correction("qwen3_instruct", teacher, text) == expected


@pytest.mark.parametrize(
    ("teacher", "text", "options", "expected"),
    [
        ("qwen3", "A.\n</think>\n\nB.", {"before": "Hm.\n</think>\n\nNo."}, "A.\n\nB."),
        ("qwen3", "A.\n</think>\n\nB.</think>C.", {}, "A.\n</think>\n\nB.\n\nC."),
        ("qwen3", "A.\n\nB.", {"finished": False}, "A.\n\nB."),
        ("qwen2.5", "A.\n\nB.\n\n", {}, "A.\n\n</think>\n\nB.\n\n"),
        ("qwen2.5", "A.\n\n\\boxed{4}\n\nBye.", {}, "A.\n\n</think>\n\n\\boxed{4}\n\nBye."),
        ("qwen2.5", "Four.", {}, "</think>\n\nFour."),
        ("qwen2.5", "", {"before": "Hm."}, "\n</think>\n\n"),
    ],
)
def test_a_thinking_student_closes_once(teacher, text, options, expected):
    assert correction("qwen3", teacher, text, **options) == expected


@pytest.mark.parametrize("teacher", CLOSES)
@pytest.mark.parametrize("student", ["qwen3", "qwen3_instruct"])
def test_any_jumble_of_markers_comes_out_clean(student, teacher):
    rng, chat = random.Random(0), shared_chat_model(student)
    parts = ["<think>", "</think>", CLOSES[teacher], "A.", "\n", "\n\n", " 🦩", "<|endoftext|>"]
    if teacher == "gpt_oss":
        parts += [ANALYSIS, "<|end|>", "<|channel|>", "<|message|>", "<|start|>"]
    for _ in range(300):
        before = written(student, rng.choice(["", "Hm.", "Hm.</think>"]) * chat.format.thinks)
        text = "".join(rng.choices(parts, k=rng.randrange(8)))
        ids = bridge(student, teacher).to_student(
            written(teacher, text), before=before, finished=True
        )
        sample = chat.decode(before + ids)
        assert sample.count("<") == sample.count("</think>") == chat.format.thinks, text
        assert (before + ids).count(151668) == chat.format.thinks, text
        assert sample.count("🦩") == text.count("🦩"), text
