import json
import shutil

import pytest

import motab_train
from motab_train.errors import UserError
from motab_train.store.reader import benchmark_name
from motab_train.study.comparison import ArmRuns, write_comparison
from motab_train.study.presentation import comparison_text
from report_support import make_study

SCORES = {"sft": [0.50, 0.51, 0.52], "motab": [0.80, 0.82, 0.81], "opd": [0.56, 0.48, 0.58]}
T_99 = 1.98422  # Student's 97.5% point for 99 degrees of freedom


def gains(won, lost=0, seeds=3):
    """Against `gains(0)`, each seed wins and loses the same questions of 100."""
    return [[n < won or 50 + lost <= n for n in range(100)]] * seeds


def test_the_arms_are_paired_by_seed_and_question_and_their_costs_summed(tmp_path):
    scores = {"sft": gains(0), "motab": gains(25, lost=5)}
    sft, motab = arms = make_study(tmp_path, scores, tuned={"motab": {"train.epochs": 3}})
    assert json.loads((tmp_path / "comparison.json").read_text()) == arms
    assert (sft["benchmark"], sft["questions"], sft["by_seed"]) == ("test", 100, [0.5] * 3)
    assert (sft["untrained"], sft["rounds"]) == (pytest.approx(0.1), 2)
    assert sft["version"] == motab_train.__version__
    # The seeds agree, so these are plain intervals over the questions.
    half = T_99 * (0.25 / 99) ** 0.5
    assert [sft["low"], sft["high"]] == pytest.approx([0.5 - half, 0.5 + half], abs=1e-5)
    half = T_99 * ((0.3 - 0.2**2) / 99) ** 0.5
    difference = [motab[f"difference{end}"] for end in ("_low", "", "_high")]
    assert difference == pytest.approx([0.2 - half, 0.2, 0.2 + half], abs=1e-5)
    assert [arm["verdict"] for arm in arms] == ["baseline", "better"]
    assert [(arm["tuned"], arm["keys"]) for arm in arms] == [({}, {}), ({"train.epochs": 3},) * 2]
    costs = ("teacher_generated_tokens", "teacher_scored_tokens", "trained_tokens", "seconds")
    # Three evaluations took a second each. `time/evaluation` is that of a benchmark since edited.
    assert [motab[key] for key in costs] == [4000, 600, 2800, 2 * (11 + 2) + 3]
    assert sft["teacher_scored_tokens"] == 0
    text = comparison_text(arms)
    assert "+20.0 (+9.8 to +30.2)" in text
    assert "train.epochs=3" in text
    assert "weak evidence" in text


def test_a_gain_on_every_seed_is_not_shown_if_it_is_the_luck_of_the_questions(tmp_path):
    _, motab = make_study(tmp_path, {"sft": gains(0), "motab": gains(12, lost=8)})
    assert motab["verdict"] == "not shown to differ: it would take more questions to settle"


def test_more_seeds_are_asked_for_where_they_would_help(tmp_path):
    _, motab = make_study(tmp_path, {"sft": [0.2, 0.5, 0.8], "motab": [0.9, 0.8, 0.7]})
    assert motab["verdict"].endswith("seeds would settle it")


def test_a_questions_samples_count_as_one_question(tmp_path):
    right = [[True, False, False, False], [True, True, True, False]] * 50
    [arm] = make_study(tmp_path, {"a": [right, right]})
    assert arm["high"] == pytest.approx(0.5 + T_99 * 0.25 / 99**0.5, abs=1e-5)


def test_an_interval_ends_within_the_possible_range(tmp_path):
    sft, motab = make_study(tmp_path, {"sft": [0.1, 0.9], "motab": [1.0, 0.8]})
    assert (sft["low"], motab["high"]) == (0, 1)
    assert (motab["difference_low"], motab["difference_high"]) == (-1, 1)


def test_verdicts_allow_for_the_number_of_arms(tmp_path):
    scores = {"sft": gains(0), "close": gains(15, lost=5)}  # t = 2.28, so p = 0.0245
    assert make_study(tmp_path / "two", scores)[1]["verdict"] == "better"
    scores |= {"same": gains(0), "broken": [None] * 3, "bad": gains(0, lost=30)}
    _, close, same, _, bad = make_study(tmp_path / "five", scores)
    assert close["difference_low"] > 0
    assert close["verdict"].startswith("not shown to differ among 4 comparisons")
    assert same["verdict"] == "not shown to differ: the same score on every question"
    assert bad["verdict"] == "worse"


def test_every_benchmark_is_compared_and_they_weigh_alike_in_their_mean(tmp_path):
    other = {"sft": [[True] * 20] * 3, "motab": [[True, False] * 10] * 3}
    _, motab = arms = make_study(tmp_path, {"sft": gains(0), "motab": gains(30)}, other=other)
    test, other, mean = (motab["benchmarks"][name] for name in ("test", "other", "mean"))
    assert test.items() <= motab.items()
    assert (test["verdict"], other["verdict"], other["questions"]) == ("better", "worse", 20)
    assert [mean["mean"], mean["difference"]] == pytest.approx([0.65, -0.1])
    # Welch's interval. Its 26 degrees of freedom give a t of 2.056.
    error = (0.3 * 0.7 / 99 + 0.25 / 19) ** 0.5 / 2
    assert mean["difference_high"] == pytest.approx(-0.1 + 2.056 * error, abs=2e-4)
    assert "The mean of test, other: 120 questions" in comparison_text(arms)


@pytest.mark.parametrize("lost", [[2], [0, 1, 2]])
def test_an_arm_with_a_failed_seed_has_no_verdict(tmp_path, lost):
    assert make_study(tmp_path / "whole", SCORES)[1]["verdict"] == "better"
    failed = {tmp_path / f"motab/seed_{seed}": "Killed." for seed in lost}
    _, motab, opd = arms = make_study(tmp_path, SCORES, failed=failed)
    assert (motab["by_seed"][2], motab["failed"]["2"]) == (None, "Killed.")
    assert [scores["verdict"] for scores in (motab, *motab["benchmarks"].values())] == [None] * 4
    assert opd["verdict"].startswith("not shown") and "failed" not in opd
    assert "motab failed on seed 2, so it has no verdict: Killed." in comparison_text(arms)


def test_no_arm_has_a_verdict_if_a_seed_of_the_baseline_failed(tmp_path):
    sft, motab, opd = make_study(tmp_path, SCORES, failed={tmp_path / "sft/seed_0": "No memory."})
    assert (sft["by_seed"], motab["difference"]) == ([None, 0.51, 0.52], pytest.approx(0.3))
    assert motab["verdict"] is opd["verdict"] is None


def test_without_a_runs_answers_its_score_stays_but_no_interval_or_verdict(tmp_path):
    make_study(tmp_path, SCORES)
    shutil.rmtree(tmp_path / "motab/seed_1/round_02")
    runs = {arm: ArmRuns(sorted((tmp_path / arm).iterdir())) for arm in SCORES}
    _, motab, _ = arms = write_comparison(tmp_path, runs, range(3), ["test"], {}, [])
    assert (motab["by_seed"], motab["low"], motab["verdict"]) == (SCORES["motab"], None, None)
    assert "motab has no verdict on test" in comparison_text(arms)


def test_runs_that_were_scored_on_different_questions_are_not_paired(tmp_path):
    with pytest.raises(UserError, match="scored on different questions of test"):
        make_study(tmp_path, {"a": [[True] * 20], "b": [[True] * 10]})


def test_an_earlier_round_never_stands_in_for_the_last(tmp_path):
    sft, motab = arms = make_study(tmp_path, {"sft": [0.5], "motab": [None]})
    assert [sft[key] for key in ("mean", "low", "high")] == [0.5, None, None]
    assert "50.0 (" not in comparison_text(arms)
    assert (motab["by_seed"], motab["mean"], motab["difference"]) == ([None], None, None)


def test_a_study_whose_every_run_failed_says_so(tmp_path):
    arms = make_study(tmp_path, {"sft": [0.5]}, failed={tmp_path / "sft/seed_0": "No disk."})
    assert (arms[0]["mean"], arms[0]["seconds"]) == (None, None)
    assert "There are no scores" in comparison_text(arms)


def test_five_seeds_are_not_called_weak_and_equal_arms_are_not_told_to_run_more(tmp_path):
    scores = [0.5, 0.6, 0.7, 0.6, 0.5]
    text = comparison_text(make_study(tmp_path, {"a": scores, "b": scores}))
    assert "weak" not in text
    assert "the same score on every question" in text


@pytest.mark.parametrize(
    ("entry", "name"),
    [("MATH-500=a/b.jsonl", "math500"), ("toy:test", "test"), ("a/held.out.csv.gz", "held.out")],
)
def test_an_entry_is_named_as_in_the_metrics(entry, name):
    assert benchmark_name(entry) == name


@pytest.mark.parametrize("name", ["comparison.json", "comparison.html"])
def test_another_tools_file_is_not_replaced(tmp_path, name):
    make_study(tmp_path, {"a": [0.5]})
    make_study(tmp_path, {"b": [0.5]})
    (tmp_path / name).write_text("mine")
    with pytest.raises(UserError, match="not written by motab-train"):
        make_study(tmp_path, {"c": [0.5]})
    assert (tmp_path / name).read_text() == "mine"
