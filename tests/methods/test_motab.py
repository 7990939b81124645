"""MOTAB on real engines, against a literal Algorithm 1."""

import msgspec
import pytest

import oracle
import support
from motab_train.config.recipe import load_recipe
from motab_train.data import Question
from motab_train.engines.backend import Scores
from motab_train.errors import RunError
from motab_train.methods.monitoring import backtrack_point

GREEDY = ("student.temperature=0", "teacher.temperature=0")
GPT2 = "openai-community/gpt2"


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ([0.1], 1),
        ([0.1, 0.05], 2),
        ([1, 0.5, 0.4], 2),
        ([1, 0.75, 0.5, 0.25], 2),
        ([0.5, 1, 0.2], 3),
    ],
)
def test_backtrack_point(values, expected):
    assert backtrack_point(values) == expected


@pytest.mark.slow
@pytest.mark.parametrize(
    "change",
    [
        "synthesis.first_window=1",
        "synthesis.first_window=7",
        "synthesis.first_window=200",
        "synthesis.max_step_tokens=3",
        "motab.stitch=false",
        "motab.train_on=all",
        "max_length=52",
    ],
)
def test_windows_give_the_samples_of_algorithm_1(change):
    recipe = support.toy_recipe(*GREEDY, change)
    trajectories = support.synthesize(recipe, support.toy_questions(24))
    assert {t.breach is None for t in trajectories} == {True, False}
    oracle.assert_literal(recipe, trajectories)
    for t in trajectories:
        kept = len(t.steps) if recipe.motab.stitch or not t.breach else t.backtrack - 1
        assert [s.start is not None for s in t.steps] == [i < kept for i in range(len(t.steps))]


@pytest.mark.slow
def test_backtracking_and_its_ablations_where_values_wander(tmp_path):
    """Random models' values rise and fall, so the steepest drop often precedes the breach."""
    ascii_only = dict(only=94)  # the oracle's cap ignores characters
    models = [
        f"{role}.model={support.tiny_qwen(tmp_path / role, initializer_range=r, **ascii_only)}"
        for role, r in (("student", 0.15), ("teacher", 0.2))
    ]
    outcomes = []
    for changes in ([], ["motab.backtrack=false"], ["motab.alpha=0"], ["motab.stitch=false"]):
        settings = ["max_length=60", "synthesis.max_step_tokens=2", "motab.gamma0=0.6"]
        recipe = support.toy_recipe(*GREEDY, *models, *settings, *changes)
        trajectories = support.synthesize(recipe, support.toy_questions(12))
        oracle.assert_literal(recipe, trajectories)
        outcomes.append([(t.breach, t.backtrack) for t in trajectories])
    assert any(breach and breach > backtrack for breach, backtrack in outcomes[0])
    assert outcomes[1] != outcomes[0] != outcomes[2]


@pytest.mark.slow
def test_recorded_scores_of_sampled_siblings(toy_teacher):
    recipe = support.toy_recipe("synthesis.samples_per_question=4", "student.temperature=1")
    trajectories = support.synthesize(recipe, support.toy_questions(5))
    assert len({tuple(t.token_ids) for t in trajectories}) > 5
    for t in trajectories:
        oracle.assert_scores_match(toy_teacher, msgspec.to_builtins(t))


@pytest.mark.slow
@pytest.mark.long
def test_real_text_with_gpt2():
    recipe = load_recipe(
        "gpt2_math",
        [
            *GREEDY,
            "max_length=64",
            "synthesis.max_step_tokens=5",
            "motab.alpha=0",
            "motab.gamma0=0.2",
        ],
    )
    questions = [Question("a", "What is 7 times 8?"), Question("b", "Why is the sky blue?")]
    big = {"kv_cache_bytes": 64 << 20, "context": 128}
    engines = support.engine(recipe.student.model, **big), support.engine(GPT2, **big)
    trajectories = support.synthesize(recipe, questions, *engines)
    assert any(t.breach for t in trajectories)
    oracle.assert_literal(recipe, trajectories)
    for t in trajectories:
        oracle.assert_scores_match(GPT2, msgspec.to_builtins(t))


@pytest.mark.slow
def test_a_teacher_with_a_short_context_never_passes_an_unread_step(toy_teacher):
    recipe = support.toy_recipe(*GREEDY, "motab.gamma0=0")
    teacher = support.engine(toy_teacher, context=40)
    [t] = support.synthesize(recipe, support.toy_questions(1), teacher=teacher)
    assert len(t.steps) == (40 - t.prompt_length) // 5 and t.steps[-1].end == len(t.token_ids)
    assert not t.finished and t.tokens["teacher_context_cuts"] == 1


@pytest.mark.slow
@pytest.mark.parametrize("broken", ["score", "generate"])
def test_a_failed_score_or_correction_is_an_error(toy_teacher, monkeypatch, broken):
    async def score(ids, offsets, top_k, target_k=0):
        return Scores([float("nan")] * (len(offsets) - 1), [0.0] * (len(offsets) - 1), 0)

    async def generate(ids, sampling):
        raise RunError("no correction")

    monkeypatch.setattr(support.engine(toy_teacher), broken, locals()[broken])
    with pytest.raises(RunError, match=r"not finite|no correction"):
        support.synthesize(support.toy_recipe("motab.gamma0=1"), support.toy_questions(1))


@pytest.mark.slow
def test_the_teachers_private_prompt_never_enters_a_sample():
    recipe = support.toy_recipe("teacher.model=self", "teacher.prompt={question}\nHint: {solution}")
    questions = support.toy_questions(8)
    trajectories = support.synthesize(recipe, questions)
    tokenizer = oracle.tokenizer(recipe.student.model)
    assert any(t.breach for t in trajectories)
    for question, t in zip(questions, trajectories, strict=True):
        assert question.solution in t.teacher_prompt
        assert "Hint" not in tokenizer.decode(t.token_ids)
        assert t.text.endswith(f"\\boxed{{{question.answer}}}.\n\n")
