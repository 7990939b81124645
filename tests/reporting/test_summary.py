import logging
from collections import Counter
from pathlib import Path

import pytest

from motab_train.config.settings import Recipe
from motab_train.reporting import summary
from motab_train.store.run_dir import RunDir
from motab_train.store.trajectory import StepRecord
from motab_train.synthesis.statistics import summarize
from report_support import trajectory

SAFE, CORRECTED = trajectory([0.9]), trajectory([0.1], backtrack=1)
SCORES = [
    {"round": round, "eval/test/pass@1": test, "eval/dev/pass@1": dev}
    for round, (test, dev) in enumerate([(0.1, 0.1), (0.4, 0.6), (0.9, 0.5)])
]


@pytest.fixture(autouse=True)
def heard(monkeypatch, caplog):
    monkeypatch.setattr(logging.getLogger("motab_train"), "propagate", True)
    caplog.set_level(logging.INFO, "motab_train")


def row(*trajectories, teacher=None, **more):
    values = summarize(trajectories, Recipe(), 2)[0] | {
        f"synthesis/{k}": v for k, v in more.items()
    }
    prefix = f"/teachers/{teacher}/" if teacher else "/"
    return {name.replace("/", prefix, 1): value for name, value in values.items()}


def test_any_method_with_a_boundary_gets_its_rate_and_its_target(caplog):
    recipe = Recipe(method="mine.py:METHOD", motab={"target_backtrack_rate": 0.5})
    summary.say_synthesis(1, row(SAFE, gamma0=0.3), Counter(), recipe)
    assert "0% corrected" in caplog.text and "missed motab.target" in caplog.text
    caplog.clear()
    summary.say_synthesis(1, row(SAFE), Counter(), recipe)
    assert "corrected" not in caplog.text and "missed" not in caplog.text


def test_each_teacher_has_a_line_and_is_held_to_the_target(caplog):
    parts = row(SAFE, teacher="default", gamma0=0.3) | row(CORRECTED, teacher="code", gamma0=0.2)
    recipe = Recipe(motab={"target_backtrack_rate": 0.5})
    summary.say_synthesis(1, row(SAFE, CORRECTED) | parts, Counter(), recipe)
    whole, default, code, warning = caplog.messages
    assert whole.endswith(" 50% corrected.")
    assert default.startswith("  Teacher default: 1 ") and default.endswith(" 0% corrected.")
    assert code.startswith("  Teacher code: 1 ") and code.endswith(" 100% corrected.")
    assert "missed" in warning


def test_the_example_may_have_steps_without_a_score(caplog):
    steps = [StepRecord(start=3, end=5, text="a\n", author="teacher"), *CORRECTED.steps]
    summary.say_example([trajectory([0.9, 0.1], backtrack=2, steps=steps)], "However,")
    assert "step 1      'a\\n'  by the teacher" in caplog.text
    assert "step 2      'ten chars.'  V 0.10 < 0.30  breach" in caplog.text


@pytest.mark.parametrize("validation", [None, "never_scored"])
def test_a_round_chosen_on_test_questions_is_called_flattered(caplog, validation):
    summary.say_best(SCORES, RunDir(Path("run")), 2, validation)
    (line,) = caplog.messages
    assert line.startswith("The best round is 2, at 70.0%.") and "flatters" in line


def test_the_summary_has_the_time_and_the_round_that_validation_chooses(caplog):
    times = [{"round": n, "time/training": 90, "time/sync": 0.25} for n in (1, 2)]
    rows = [*SCORES, {"round": 0, "time/start_up": 9000}, *times]
    summary.say_best(rows, RunDir(Path("run")), 2, "dev")
    assert caplog.messages == [
        "Time: start-up 2.5 h, training 3.0 min, sync 0.5 s.",
        "The best round is 1, at 60.0% on dev. It scores 40.0% on test. See run/round_01/student.",
    ]
