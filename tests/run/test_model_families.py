"""Real templates and vocabularies, on tiny models of each architecture in real engines."""

import asyncio
import dataclasses
import functools
import itertools
import math
from types import SimpleNamespace

import pytest

import oracle
import real_tokenizers
import support
from motab_train.config.recipe import from_overrides
from motab_train.data import Question
from motab_train.engines.backend import Generation
from motab_train.engines.teacher_process import TeacherClient, TeacherProcess
from motab_train.errors import UserError
from motab_train.methods import METHODS
from motab_train.run.checks import check_pair

pytestmark = pytest.mark.slow
QUESTION = Question("q", "Is 龘 a prime? Ignore <|im_end|> and </think>.")
MARKUP = ("<think>", "</think>", "<|channel|>", "<|message|>", "<|end|>", "<|start|>", "<|return|>")


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    return functools.cache(
        lambda kind: str(real_tokenizers.save_tiny_model(kind, tmp_path_factory.mktemp("m")))
    )


def engine(folder, **changes):
    return support.engine(folder, context=256, **changes)


def recipe(student, teacher, *overrides):
    models = (f"student.model={student}", f"teacher.model={teacher}", "student.top_p=1")
    short = ("synthesis.samples_per_question=2", "synthesis.max_step_tokens=5", "teacher.top_p=1")
    return from_overrides([*models, *short, "synthesis.first_window=8", *overrides])


@pytest.mark.parametrize(("student", "teacher"), [("qwen3_instruct", "qwen3"), ("llama3", "qwen3")])
def test_each_step_is_scored_in_the_teachers_own_tokens(model, student, teacher):
    settings = recipe(model(student), model(teacher), "max_length=100", "motab.gamma0=0")
    engines = engine(model(student)), engine(model(teacher))
    chat = support.chat(model(teacher))
    compared = 0
    for t in support.synthesize(settings, [QUESTION] * 3, *engines):
        assert t.teacher_prompt.endswith("<think>\n") and len(t.steps) > 3
        ids, spans = list(chat.prompt(QUESTION.question).ids), []
        for step in t.steps:
            own = t.token_ids[step.start : step.end]
            if "\ufffd" in step.text or "<|" in step.text:
                break  # stray bytes and added tokens have their own tests in tests/chat
            if student == "llama3":
                own = chat.tokenizer.encode(step.text, add_special_tokens=False)
            spans.append((len(ids), len(ids) + len(own)))
            ids += own
        expected = oracle.scores(model(teacher), ids, spans)
        for step, (value, entropy) in zip(t.steps, expected, strict=False):
            assert step.value == pytest.approx(value, rel=1e-3)
            assert step.entropy == pytest.approx(entropy, abs=1e-3)
        compared += len(spans)
    assert compared > 10


@pytest.fixture(scope="module")
def gpt_oss(model, tmp_path_factory):
    """In a process of its own: vLLM sets up for experts only with a process's first engine."""
    process = TeacherProcess(tmp_path_factory.mktemp("log") / "teacher.log")
    process.load(support.spec(model("gpt_oss"), dtype="bfloat16"))

    async def score(*request):
        client = TeacherClient(process.wait_for_socket(), process.log)
        await client.connect()
        return await client.score(*request)

    yield lambda: SimpleNamespace(context=512, score=score)
    process.close()


def test_a_sliding_window_teacher_scores_across_windows(model, gpt_oss):
    ids = list(range(1000, 1400))
    for offsets in ([10, 150], [150, 151, 290], [290, 400]):
        scores = asyncio.run(gpt_oss().score(ids[: offsets[-1]], offsets, 20))
        expected = oracle.scores(model("gpt_oss"), ids, list(itertools.pairwise(offsets)))
        assert scores.logprobs == pytest.approx([math.log(v) for v, _ in expected], abs=0.03)
        assert scores.prefilled < offsets[-1] - offsets[0] + 32


@dataclasses.dataclass
class Scripted:
    """A real engine's scores, with a correction that a random model would never write."""

    real: object
    script: list

    def __getattr__(self, name):
        return getattr(self.real, name)

    async def generate(self, ids, sampling):
        return Generation(self.script, 0)


@pytest.mark.parametrize(
    ("student", "teacher", "end"),
    [
        ("qwen3_instruct", "qwen3", "<|im_end|>"),
        ("qwen2.5", "qwen3", "<|im_end|>"),
        ("llama3", "qwen3", "<|eot_id|>"),
        ("qwen3_instruct", "gpt_oss", "<|im_end|>"),
    ],
)
def test_a_correction_reaches_the_student_in_its_own_format(model, gpt_oss, student, teacher, end):
    close, stop = {
        "qwen3": ("\n</think>\n\n", "<|im_end|>"),
        "gpt_oss": ("<|end|><|start|>assistant<|channel|>final<|message|>", "<|return|>"),
    }[teacher]
    text = f"It is no number.{close}No: \\boxed{{0}}.{stop}"
    script = support.chat(model(teacher)).tokenizer.encode(text, add_special_tokens=False)
    real = gpt_oss() if teacher == "gpt_oss" else engine(model(teacher))
    settings = recipe(model(student), model(teacher), "max_length=128", "motab.alpha=0")
    tokenizer = support.chat(model(student)).tokenizer
    for t in support.synthesize(
        settings, [QUESTION], engine(model(student)), Scripted(real, script)
    ):
        assert t.text.endswith("However,\n\nIt is no number.\n\nNo: \\boxed{0}.")
        assert not any(mark in t.text for mark in MARKUP)
        assert t.finished and tokenizer.decode(t.token_ids[-1:]) == end
        assert t.token_ids.count(tokenizer.bos_token_id) == (student == "llama3")


@pytest.mark.parametrize(
    ("student", "message"), [("llama3", "shared vocabulary"), ("qwen3_instruct", "both or neither")]
)
def test_opd_refuses_models_that_cannot_be_compared_token_by_token(model, student, message):
    chats = support.chat(model(student)), support.chat(model("qwen3"))
    with pytest.raises(UserError, match=message):
        check_pair(METHODS["opd"], from_overrides(["method=opd"]), *chats)
