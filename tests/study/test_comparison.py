import json
import math

import pytest

from motab_train.errors import UserError
from motab_train.store.reader import benchmark_name
from motab_train.study.comparison import comparison_text, interval, seeds_needed
from report_support import make_study

SCORES = {"sft": [0.50, 0.60, 0.70], "motab": [0.60, 0.71, 0.79], "opd": [0.56, 0.58, 0.75]}


@pytest.mark.parametrize(
    ("count", "t"),
    # One and two degrees of freedom have closed forms; the rest are from the printed tables.
    [
        (2, math.tan(0.475 * math.pi)),
        (3, 0.95 * math.sqrt(2 / (1 - 0.95**2))),
        (5, 2.7764),
        (10, 2.2622),
        (101, 1.9840),
    ],
)
def test_the_interval_is_students(count, t):
    mean, low, high = interval(range(count))
    error = math.sqrt((count + 1) / 12)  # of the mean of 0, 1, ... count - 1
    assert [(high - mean) / error, (mean - low) / error] == pytest.approx([t, t], abs=1e-4)


@pytest.mark.parametrize(("effect", "seeds"), [(1, 10), (0.8, 15), (0.5, 34), (0.2, None)])
def test_the_seeds_needed_are_those_of_the_power_tables(effect, seeds):
    assert seeds_needed([effect - 1, effect, effect + 1]) == seeds


def test_the_arms_are_paired_by_seed_and_their_costs_summed(tmp_path):
    sft, motab, opd = arms = make_study(tmp_path, SCORES, tuned={"motab": {"train.epochs": 3}})
    assert json.loads((tmp_path / "comparison.json").read_text()) == arms
    half = 4.302653 / math.sqrt(3)
    assert (sft["benchmark"], sft["by_seed"]) == ("test", SCORES["sft"])
    assert sft["untrained"] == pytest.approx(0.1)
    assert [sft["low"], sft["high"]] == pytest.approx([0.6 - 0.1 * half, 0.6 + 0.1 * half])
    assert motab["low"] < sft["mean"]  # only the pairing shows the gain
    difference = [motab[f"difference{end}"] for end in ("_low", "", "_high")]
    assert difference == pytest.approx([0.1 - 0.01 * half, 0.1, 0.1 + 0.01 * half])
    assert [arm["tuned"] for arm in arms] == [{}, {"train.epochs": 3}, {}]
    costs = ("teacher_generated_tokens", "teacher_scored_tokens", "trained_tokens", "seconds")
    assert [motab[key] for key in costs] == [4000, 600, 2800, 27]
    assert sft["teacher_scored_tokens"] == 0
    assert motab["verdict"] == "better"
    assert opd["verdict"] == "not shown to differ: about 19 seeds would settle it"
    text = comparison_text(arms)
    assert "+10.0 (+7.5 to +12.5)" in text
    assert "train.epochs=3" in text
    assert "weak evidence" in text


def test_a_failed_run_is_left_out_with_its_pair_whatever_it_logged(tmp_path):
    failed = {tmp_path / "sft/seed_0": "Out of memory.", tmp_path / "motab/seed_2": "Killed."}
    sft, motab, opd = arms = make_study(tmp_path, SCORES, failed=failed)
    assert (sft["by_seed"], sft["failed"]) == ([None, 0.6, 0.7], {"0": "Out of memory."})
    assert motab["mean"] == pytest.approx(0.655)
    assert (motab["difference"], motab["difference_low"]) == (pytest.approx(0.11), None)
    assert opd["difference"] == pytest.approx(0.015)
    assert "failed" not in opd
    assert "motab failed on seed 2, which is left out: Killed." in comparison_text(arms)


def test_an_earlier_round_never_stands_in_for_the_last(tmp_path):
    sft, motab = make_study(tmp_path, {"sft": [0.5], "motab": [None]})
    assert [sft[key] for key in ("mean", "low", "high")] == [0.5, None, None]
    assert (motab["by_seed"], motab["mean"], motab["difference"]) == ([None], None, None)


def test_a_study_whose_every_run_failed_says_so(tmp_path):
    arms = make_study(tmp_path, {"sft": [0.5]}, failed={tmp_path / "sft/seed_0": "No disk."})
    assert (arms[0]["mean"], arms[0]["seconds"]) == (None, None)
    assert "There are no scores" in comparison_text(arms)


def test_five_seeds_are_not_called_weak_and_equal_arms_are_not_told_to_run_more(tmp_path):
    scores = [0.5, 0.6, 0.7, 0.6, 0.5]
    text = comparison_text(make_study(tmp_path, {"a": scores, "b": scores}))
    assert "weak" not in text
    assert "the same score on every seed" in text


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
