"""The student's own revisions and wrong answers, on real engines, against the oracle."""

import dataclasses

import pytest

import oracle
import support
from motab_train.methods import METHODS, find_method
from motab_train.synthesis import survey
from motab_train.synthesis.statistics import summarize

pytestmark = pytest.mark.slow
GREEDY = ("student.temperature=0", "teacher.temperature=0")


@pytest.fixture(scope="module")
def babblers(tmp_path_factory):
    """Random models of a few characters, so that the student often writes the revision text."""
    folder = tmp_path_factory.mktemp("babblers")
    models = [
        f"{role}.model={support.tiny_qwen(folder / role, initializer_range=r, only=3)}"
        for role, r in (("student", 0.15), ("teacher", 0.2))
    ]
    settings = ["max_length=48", "synthesis.max_step_tokens=2", "motab.alpha=0"]
    plain = support.toy_recipe(*GREEDY, *models, *settings, "motab.gamma0=0")
    written = support.synthesize(plain, support.toy_questions(24))
    text = "".join(t.text for t in written)
    values = sorted(step.value for t in written for step in t.steps)
    common = max(sorted(set(text)), key=text.count)
    gamma0 = (values[len(values) // 2] + values[len(values) // 2 + 1]) / 2
    return [*GREEDY, *models, *settings, f"motab.gamma0={gamma0}", f"motab.revision_text={common}"]


@pytest.mark.parametrize(
    "changes",
    [
        ["motab.self_revisions=1", "synthesis.first_window=1"],
        ["motab.self_revisions=3", "synthesis.first_window=200"],
        ["motab.self_revisions=3", "motab.stitch=false", "motab.train_on=all"],
        ["motab.self_revisions=3", "motab.breach_on_wrong=true", "motab.backtrack=false"],
    ],
)
def test_revisions_give_the_oracles_samples(babblers, changes):
    recipe = support.toy_recipe(*babblers, *changes)
    trajectories = support.synthesize(recipe, support.toy_questions(24))
    oracle.assert_literal(recipe, trajectories)
    counts = {sum(step.revised for step in t.steps) for t in trajectories}
    assert 0 in counts and min(2, recipe.motab.self_revisions) <= max(counts)
    assert max(counts) <= recipe.motab.self_revisions
    needless = [t for t in trajectories if t.breach and t.steps[-1].start is None]
    assert needless and (len(needless) < len(trajectories))


def test_without_the_key_a_revision_is_a_step_like_any_other(babblers):
    recipe = support.toy_recipe(*babblers, "motab.self_revisions=0")
    trajectories = support.synthesize(recipe, support.toy_questions(12))
    oracle.assert_literal(recipe, trajectories)
    assert all(step.start and not step.withdrawn for t in trajectories for step in t.steps)


def test_a_revision_of_several_tokens_across_a_windows_edge():
    """When the toy student slips in step 4, it goes on with this text."""
    questions = support.toy_questions(40)
    slips = support.synthesize(support.toy_recipe(*GREEDY), questions)
    step = next(t.steps[-1].text for t in slips if t.breach == 4)
    text = f"motab.revision_text='Step 5: {step[-4]}'"
    recipe = support.toy_recipe(*GREEDY, text, "synthesis.first_window=21")
    trajectories = support.synthesize(recipe, questions)
    assert any(step.revised for t in trajectories for step in t.steps)
    oracle.assert_literal(recipe, trajectories)


def test_calibration_follows_the_revision_rules(babblers):
    recipe = support.toy_recipe(*babblers, "motab.self_revisions=30")
    questions = support.toy_questions(24)
    surveyed = support.synthesize(recipe, questions, method=survey.surveying(METHODS["motab"]))
    traces = survey.traces(METHODS["motab"], recipe, surveyed)
    assert any(trace.revisions for trace in traces)
    real = support.synthesize(recipe, questions)
    # Exact wherever every revision that the student wrote answered a breach.
    pairs = [
        (trace.breach(recipe.motab.gamma0, 0), t.breach)
        for trace, t in zip(traces, real, strict=True)
        if all(step.revised == (n in trace.revisions) for n, step in enumerate(t.steps, 1))
    ]
    assert any(t.breach and any(s.revised for s in t.steps) for t in real)
    assert len(pairs) >= 5 and all(predicted == found for predicted, found in pairs)


def test_a_wrong_answer_that_the_teacher_passed_breaches_at_its_weakest_step():
    recipe = support.toy_recipe(*GREEDY, "motab.gamma0=0.03", "motab.breach_on_wrong=true")
    questions = support.toy_questions(24)
    trajectories = support.synthesize(recipe, questions)
    assert {t.breach_cause for t in trajectories} >= {None, "answer"}
    assert any(t.after_breach for t in trajectories)
    oracle.assert_literal(recipe, trajectories)

    bare = [dataclasses.replace(question, answer=None) for question in questions]
    unchecked = support.synthesize(recipe, bare)
    assert [t.breach_cause for t in unchecked] == [
        "value" if t.breach_cause == "value" else None for t in trajectories
    ]
    assert summarize(unchecked, recipe, 1)[0]["synthesis/ungraded"] == 24


def test_sft_has_the_same_filter(toy_student):
    changes = ("method=sft", "motab.drop_wrong=true", f"teacher.model={toy_student}")
    recipe = support.toy_recipe(*GREEDY, *changes)
    trajectories = support.synthesize(recipe, support.toy_questions(20))
    right = [t.text.endswith(f"{{{t.answer}}}.\n\n") for t in trajectories]
    assert set(right) == {True, False} and [bool(t.loss_spans) for t in trajectories] == right
    assert find_method("sft").needs_answers(recipe)
