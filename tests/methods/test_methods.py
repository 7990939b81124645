"""Each baseline's defining rule, on the real toy engines."""

import itertools
import re
import textwrap

import msgspec
import numpy as np
import pytest

import oracle
import support
from motab_train.errors import UserError
from motab_train.methods import find_method
from motab_train.synthesis import calibration, exposure_bias, survey
from toy_answers import solve

pytestmark = pytest.mark.slow
GREEDY = ("student.temperature=0", "teacher.temperature=0")


def write(name, /, *overrides, count=12, **options):
    recipe = support.toy_recipe(f"method={name}", *overrides)
    return support.synthesize(recipe, support.toy_questions(count), **options)


def right(t):
    return re.findall(r"boxed\{(\d)\}", t.text)[-1:] == [t.answer]


def value(model, t, start, end):
    return oracle.scores(model, t.token_ids[:end], [(start, end)])[0][0]


def next_step(model, ids):
    ends = lambda written: ".\n\n" in oracle.tokenizer(model).decode(written)  # noqa: E731
    return oracle.continuation(model, ids, 16, ends)[0]


def test_sft_is_the_teachers_answer(toy_teacher):
    for t in write("sft", *GREEDY, count=4):
        prompt = t.token_ids[: t.prompt_length]
        assert t.token_ids[:-1] == prompt + oracle.continuation(toy_teacher, prompt, 100)[0]
        assert t.loss_spans == [(t.prompt_length, len(t.token_ids))] and t.finished


def test_rft_trains_only_on_the_students_right_answers():
    trajectories = write("rft", *GREEDY, count=20)
    assert {right(t) for t in trajectories} == {True, False}
    for t in trajectories:
        assert bool(t.loss_spans) == right(t) and "teacher_generated" not in t.tokens


def test_drop_wrong_filters_what_motab_would_keep():
    kept, dropped = (
        write("motab", "motab.gamma0=0", f"motab.drop_wrong={d}", count=30) for d in (0, 1)
    )
    assert all(t.loss_spans for t in kept)
    assert [bool(t.loss_spans) for t in dropped] == [right(t) for t in kept]
    assert {t.filtered for t in dropped} == {None, "wrong answer"}


def test_imitkd_takes_each_step_from_the_model_that_the_coin_chose(toy_student, toy_teacher):
    trajectories = write("imitkd", *GREEDY, "imitkd.teacher_probability=0.3", count=30)
    authors = [step.author for t in trajectories for step in t.steps]
    assert 0.2 < authors.count("teacher") / len(authors) < 0.4
    for t, step in [(u, s) for u in trajectories[:5] for s in u.steps]:
        model = toy_teacher if step.author == "teacher" else toy_student
        assert t.token_ids[step.start : step.end] == next_step(model, t.token_ids[: step.start])


def test_skd_keeps_a_step_when_the_teacher_likes_it_beta_times_as_much(toy_student, toy_teacher):
    authors = set()
    for t in write("skd", *GREEDY, "skd.beta=0.8", count=6):
        for step in t.steps:
            before = t.token_ids[: step.start]
            ids = before + next_step(toy_student, before)
            [(teacher, _)], [(student, _)] = (
                oracle.scores(m, ids, [(step.start, len(ids))]) for m in (toy_teacher, toy_student)
            )
            kept = teacher > 0.8 * student
            assert step.author == ("student" if kept else "teacher")
            assert t.token_ids[: step.end] == (
                ids if kept else before + next_step(toy_teacher, before)
            )
            authors.add(step.author)
        assert t.finished
    assert authors == {"student", "teacher"}


def test_dasd_cools_then_heats_and_prefers_divergent_candidates(toy_student, toy_teacher):
    settings = ("dasd.low_temperature=0", "dasd.high_temperature=2", "teacher.top_p=1")
    for t in write("dasd", *settings, count=4):
        assert t.text == solve(t.question)
        gaps = [
            value(toy_teacher, t, s.start, s.end) - value(toy_student, t, s.start, s.end)
            for s in t.steps
        ]
        assert t.extra["divergence"] == pytest.approx(np.mean(np.array(gaps) > 0.2))
    one, four = (write("dasd", *settings, f"dasd.candidates={n}", round=2) for n in (1, 4))
    assert any(t.text != solve(t.question) for t in one)
    rank = lambda t: (t.finished, t.extra["divergence"])  # noqa: E731
    pairs = [(rank(a), rank(b)) for a, b in zip(one, four, strict=True)]
    assert all(a <= b for a, b in pairs) and any(a < b for a, b in pairs)


def test_dasds_last_stage_trains_on_the_teachers_continuation_of_a_student_prefix(toy_teacher):
    for t in write("dasd", *GREEDY, count=5, round=3):
        assert [a for a, _ in itertools.groupby(s.author for s in t.steps)] == [
            "student",
            "teacher",
        ]
        cut = next(step.start for step in t.steps if step.author == "teacher")
        assert t.loss_spans == [(cut, len(t.token_ids))]
        assert t.token_ids[cut:-1] == oracle.continuation(toy_teacher, t.token_ids[:cut], 170)[0]


def test_the_method_in_the_docs_runs(tmp_path):
    page = (support.ROOT / "docs/methods.md").read_text()
    (tmp_path / "mine.py").write_text(
        textwrap.dedent(re.search(r"Your own method.*?```python\n(.*?)```", page, re.S)[1])
    )
    one, six = (write(f"{tmp_path}/mine.py:best_of_n", f"method_options.n={n}") for n in (1, 6))
    gains = [b.extra["worst"] - a.extra["worst"] for a, b in zip(one, six, strict=True)]
    assert min(gains) > -1e-4 and max(gains) > 1e-3
    with pytest.raises(UserError, match="method: cannot load"):
        find_method(f"{tmp_path}/mine.py:other")


def test_calibration_predicts_real_rounds():
    surveyed = write("motab", count=300, method=survey.surveying(find_method("motab")))
    traces = survey.traces(find_method("motab"), support.toy_recipe(), surveyed)
    assert [trace.correct for trace in traces] == [right(t) and t.finished for t in surveyed]
    half = calibration.choose(traces, 1.0, 0.5, lower=False).gamma0
    for gamma0 in (half, 0.4):
        predicted = calibration.cell(traces, gamma0, 1.0)
        real = write("motab", f"motab.gamma0={gamma0}", "seed=1", count=300)
        rate = np.mean([t.breach is not None for t in real])
        assert abs(rate - predicted["backtrack_rate"]) < 3 * 2**0.5 * predicted["standard_error"]


def test_the_analysis_scores_each_text_with_both_models(toy_student, toy_teacher):
    for name, method in exposure_bias.SOURCES.items():
        trajectories = write("motab", *GREEDY, count=4, method=method)
        assert any("However" in t.text for t in trajectories) == (name == "stitched")
        oracle.assert_scores_match(toy_teacher, msgspec.to_builtins(trajectories[0]))
        curve = exposure_bias.curve(trajectories)
        for key, model in (("student_logprob", toy_student), ("teacher_logprob", toy_teacher)):
            total = sum(
                np.log(value(model, t, t.prompt_length, len(t.token_ids)))
                * (len(t.token_ids) - t.prompt_length)
                for t in trajectories
            )
            assert sum(row[key] * row["tokens"] for row in curve) == pytest.approx(total, abs=0.05)
