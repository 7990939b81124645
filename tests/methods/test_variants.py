"""What a method declares, and variants of MOTAB that replace one decision."""

import math
import re
from dataclasses import replace

import pytest

import oracle
import support
from motab_train.commands.cli import main
from motab_train.config.recipe import load_recipe
from motab_train.errors import UserError
from motab_train.methods import METHODS, find_method, motab
from motab_train.methods.keys import unread_keys
from motab_train.synthesis import calibration
from motab_train.synthesis.survey import surveying, traces

HAND_BACK = f"{support.ROOT}/examples/hand_back.py:METHOD"
GREEDY = ("student.temperature=0", "teacher.temperature=0", "motab.self_revisions=0")


def unread(*overrides):
    recipe = load_recipe("toy", overrides)
    return unread_keys(find_method(recipe.method), recipe)


def test_a_key_that_is_set_and_not_read_is_named():
    assert unread("motab.drop_wrong=true") == []
    assert unread("skd.beta=0.5", "loss.beta=0.3", "method_options.x=1") == [
        *("method_options.x", "skd.beta", "loss.beta")
    ]
    assert unread("method=opd", "motab.drop_wrong=true") == []  # the user did not choose gamma0
    assert unread("method=opd", "motab.gamma0=0.2") == ["motab.gamma0"]
    assert unread("method=rft", "teacher.model=toy:student") == ["teacher.model"]
    assert unread_keys(METHODS["sft"], load_recipe("toy_sft", ["motab.alpha=0"])) == ["motab.alpha"]


def test_a_mistyped_option(tmp_path):
    with pytest.raises(UserError, match=r"no method_options\.stpes\. Did you mean 'steps'"):
        unread(f"method={HAND_BACK}", "method_options.stpes=3")
    (tmp_path / "m.py").write_text("async def write(task):\n    task.recipe.method_options['n']\n")
    assert unread(f"method={tmp_path}/m.py:write", "method_options={n: 1, nn: 2}") == [
        "method_options.nn"
    ]


def test_nothing_outside_methods_knows_a_methods_name():
    pattern = re.compile(rf"""method (==|!=|in|not in) \(?["']({"|".join(METHODS)})""")
    files = (support.ROOT / "motab_train").rglob("*.py")
    naming = [f.name for f in files if f.parent.name != "methods" and pattern.search(f.read_text())]
    assert naming == ["migrations.py"]  # what a released run meant is history, not a method's


@pytest.mark.slow
@pytest.mark.parametrize("method", ["imitkd", "skd", "opd", "dasd"])
def test_the_filter_works_under_every_method(toy_student, toy_teacher, method):
    recipe = support.toy_recipe(f"method={method}", "motab.drop_wrong=true", "dasd.candidates=1")
    questions = [
        replace(q, answer=q.answer if n % 2 else "42")
        for n, q in enumerate(support.toy_questions(6))
    ]
    samples = support.synthesize(recipe, questions)
    right = [re.findall(r"boxed\{(\d)\}", t.text)[-1:] == [t.answer] for t in samples]
    assert [bool(t.loss_spans) for t in samples] == right and not all(right)


@pytest.mark.slow
def test_the_example_hands_back_after_two_steps(toy_student, toy_teacher):
    recipe = support.toy_recipe(f"method={HAND_BACK}", *GREEDY)
    samples = [t for t in support.synthesize(recipe, support.toy_questions(6)) if t.breach]
    assert find_method(HAND_BACK).monitors and len(samples) > 2
    text = oracle.tokenizer(toy_student)
    for t in samples:
        good = t.token_ids[: t.steps[t.backtrack - 1].start]
        own, ended = oracle.continuation(
            toy_teacher, good, 99, lambda ids: text.decode(ids).count(".\n\n") == 2
        )
        rest = [] if ended else oracle.continuation(toy_student, good + own, 99)[0]
        assert t.correction == text.decode(own + rest) and t.text.endswith(",\n\n" + t.correction)


@pytest.mark.slow
def test_a_boundary_of_ones_own_is_used_and_calibrated(toy_student, toy_teacher):
    def boundary(steps, recipe):  # only the first three steps are held to it
        return math.sqrt(recipe.motab.gamma0) * (len(steps) <= 3)

    async def mark(task, sample):
        return replace(sample, extra={"end": task.end_of_turn})

    method = motab.variant(boundary=boundary, backtrack=lambda steps, _: 1, sample=mark)
    recipe, questions = support.toy_recipe(*GREEDY), support.toy_questions(24)
    survey = support.synthesize(recipe, questions, method=surveying(method))
    choice = calibration.choose(traces(method, recipe, survey), 1, 0.25, lower=False)
    chosen = support.toy_recipe(*GREEDY, f"motab.gamma0={choice.gamma0}")
    samples = support.synthesize(chosen, questions, method=method)
    expected = [
        next((n for n, s in enumerate(t.steps[:3], 1) if s.value < choice.gamma0**0.5), None)
        for t in survey
    ]
    assert [t.breach for t in samples] == expected
    assert sum(map(bool, expected)) / 24 == choice.rate == pytest.approx(0.25, abs=0.1)
    assert {t.backtrack for t in samples} == {None, 1}
    assert samples[0].extra == {"end": oracle.tokenizer(toy_student).eos_token_id}


def test_the_declared_method_of_the_manual(tmp_path, toy_student, toy_teacher):
    page = (support.ROOT / "docs/methods.md").read_text("utf-8")
    [code] = [b for b in re.findall(r"```python\n(.*?)```", page, re.S) if "HEAD_START" in b]
    (tmp_path / "mine.py").write_text(code)
    named = f"method={tmp_path}/mine.py:HEAD_START"
    [t] = support.synthesize(support.toy_recipe(named), support.toy_questions(1))
    assert [step.author for step in t.steps[:3]] == ["student", "student", "teacher"]
    assert t.loss_spans == [(t.steps[2].start, len(t.token_ids))]
    with pytest.raises(UserError, match="Did you mean 'steps'"):
        unread(named, "method_options.step=3")


def test_plan_runs_no_method_and_says_what_it_assumes(tmp_path, capsys):
    (tmp_path / "mine.py").write_text(f"open('{tmp_path}/ran', 'w').close()")
    command = ["plan", "--recipe", "qwen3_4b_limo", f"method={tmp_path}/mine.py:METHOD"]
    assert main(command) == 0 and "alternates the models at every step" in capsys.readouterr().out
    assert main([*command, "teacher.model="]) == 0 and "needs no teacher" in capsys.readouterr().out
    assert not (tmp_path / "ran").exists()
    (tmp_path / "mine.py").unlink()
    assert main(command) == 2 and "there is no file" in capsys.readouterr().err
