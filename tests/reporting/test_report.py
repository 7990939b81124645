import json
import re
import tracemalloc

import pytest

from motab_train.errors import UserError
from motab_train.reporting import report as content
from motab_train.reporting.report import write_report
from motab_train.store.trajectory import StepRecord
from report_support import add_answers, make_run, trajectory


def report(*runs):
    page = write_report(runs).read_text("utf-8")
    return json.loads(re.search(r'type="application/json">(.*?)</script>', page, re.S)[1])


def series(charts, title):
    (chart,) = (chart for chart in charts if chart["title"] == title)
    return {one["name"]: one["points"] for one in chart["series"]}


def bars(charts, title, name="run"):
    return {x: y for x, y in series(charts, title)[name] if y}


def shown(tmp_path, one, **options):
    return report(make_run(tmp_path / "run", [one], **options))["samples"][0]["shown"][0]


def test_the_papers_figures_match_a_count_by_hand(tmp_path):
    first = [trajectory([0.9, 0.5, 0.1], backtrack=2), trajectory([1.0, 0.7, 0.7, 0.9])]
    dynamics = report(make_run(tmp_path / "run", first, [trajectory([0.29], backtrack=1)]))
    charts = dynamics["dynamics"]["All rounds"]
    assert bars(charts, "Breach position") == {1: 0.5, 3: 0.5}
    assert bars(charts, "Backtrack depth") == {0: 0.5, 1: 0.5}
    # 10 and 30 characters of steps, each followed by a correction of 30.
    assert bars(charts, "Relative breach position") == {0.25: 0.5, 0.5: 0.5}
    assert bars(charts, "V by step") == pytest.approx({1: 0.73, 2: 0.6, 3: 0.4, 4: 0.9})
    eighths = {0.1: 1, 0.25: 1, 0.5: 1, 0.7: 2, 0.9: 2, 0.95: 1}
    assert bars(charts, "Distribution of V") == {x: n / 8 for x, n in eighths.items()}
    margin = "Margin over the boundary"
    assert bars(charts, margin, "uncorrected") == {0.4: 0.5, 0.6: 0.25, 0.7: 0.25}
    assert bars(charts, margin, "corrected") == {-0.2: 0.25, -0.05: 0.25, 0.2: 0.25, 0.6: 0.25}
    assert bars(dynamics["dynamics"]["Round 2"], "Breach position") == {1: 1}


def test_runs_share_the_bins_of_a_histogram(tmp_path):
    early = make_run(tmp_path / "early", [trajectory([0.9] * 4 + [0.1], backtrack=5)])
    late = make_run(tmp_path / "late", [trajectory([0.9] * 119 + [0.1], backtrack=5)])
    charts = report(early, late)["dynamics"]["All rounds"]
    assert series(charts, "Breach position") == {"early": [[4, 1]], "late": [[118, 1]]}


def test_progress_comes_from_the_rows_that_have_a_round(tmp_path):
    rows = [
        {"eval/a/b/pass@1": 0.99},
        {"round": 0, "eval/a/b/pass@1": 0.2, "eval/a/b/pass@1_low": 0.1, "eval/a/b/pass@1_high": 1},
        {"round": 1, "synthesis/backtrack_rate": 0.25, "synthesis/teacher_prefill_tokens": 1234},
        {"round": 1, "train/step": 1, "train/loss": 3.0},
        {"round": 1, "train/step": 2, "train/loss": 2.0},
        {"round": 1, "eval/a/b/pass@1": 0.5},
    ]
    data = report(make_run(tmp_path / "run", rows=rows))
    assert series(data["progress"], "Accuracy on a/b") == {"run": [[0, 0.2, 0.1, 1], [1, 0.5]]}
    assert series(data["progress"], "Loss") == {"run": [[1, 3], [2, 2]]}
    assert series(data["progress"], "Token cost") == {"teacher read": [[1, 1234]]}
    assert data["table"] == [
        ["run", "round", "a/b (pass@1)", "mean loss", "backtrack rate", "teacher read (tokens)"],
        ["run", "before", "20.0%", "", "", ""],
        ["run", "1", "50.0%", "2.50", "25.0%", "1,234"],
    ]


def test_a_long_loss_curve_is_averaged_and_names_what_it_leaves_out(tmp_path):
    rows = [{"round": 1, "train/step": n, "train/loss": n} for n in range(1, 1201)]
    rows.append({"round": 1, "train/step": 1201, "train/loss": float("nan")})
    (chart,) = report(make_run(tmp_path / "run", rows=rows))["progress"]
    assert chart["series"][0]["points"] == [[n, n - 1] for n in range(3, 1201, 3)]
    assert "mean of 3 steps" in chart["note"]
    assert "not drawn, at 1 of run's steps" in chart["note"]


def test_a_run_in_progress_is_read_and_left_as_it_is(tmp_path):
    run = make_run(tmp_path / "run", [trajectory([0.9])])
    metrics = '{"round": 1, "train/step": 1, "train/loss": 3}\n{"round": 1, "train/st'
    (run / "metrics.jsonl").write_text(metrics)
    (run / "round_00" / "eval").mkdir(parents=True)
    (run / "round_02").mkdir()
    (run / "round_02" / "rank_0.jsonl").write_text('{"format": 1, "i')
    data = report(run)
    assert series(data["progress"], "Loss") == {"run": [[1, 3]]}
    assert [sample["round"] for sample in data["samples"]] == [1]
    assert (data["runs"][0]["unfinished"], data["runs"][0]["complete"]) == ([2], False)
    assert (run / "metrics.jsonl").read_text() == metrics


@pytest.mark.parametrize(
    ("file", "text", "message"),
    [
        ("metrics.jsonl", '{"round": 1}\n{"rou\n{"round": 2}\n', "metrics.jsonl, line 2"),
        ("analysis.json", '{"student": "s"}', "motab-train analyze"),
        ("recipe.yaml", "- a list", "is not a recipe"),
        ("round_01/trajectories.jsonl", "{}\n", "line 1, is not a trajectory"),
    ],
)
def test_a_damaged_file_is_named_and_the_last_report_stays(tmp_path, file, text, message):
    run = make_run(tmp_path / "run", [trajectory([0.9])])
    before = write_report([run]).read_bytes()
    (run / file).write_text(text)
    with pytest.raises(UserError, match=message):
        write_report([run])
    assert (run / "report.html").read_bytes() == before


def test_a_folder_that_is_not_a_run_is_refused(tmp_path):
    run = make_run(tmp_path / "run")
    for other in (tmp_path, tmp_path / "missing", run / "recipe.yaml"):
        with pytest.raises(UserError, match="is not a run"):
            write_report([run, other])
    assert not (run / "report.html").exists()


def test_runs_with_one_name_are_told_apart(tmp_path):
    a, b = make_run(tmp_path / "a" / "run"), make_run(tmp_path / "b" / "run")
    assert [run["name"] for run in report(a, b, a)["runs"]] == ["a/run", "b/run"]
    assert (a / "report.html").exists()
    assert not (b / "report.html").exists()


def test_a_method_without_scores_has_no_backtracking_figures(tmp_path):
    rows = [{"round": 1, "synthesis/backtrack_rate": 0.0}]
    run = make_run(tmp_path / "run", [trajectory([None, None])], rows=rows, recipe="method: sft")
    data = report(run)
    assert (data["progress"], data["dynamics"]["All rounds"]) == ([], [])
    assert len(data["samples"][0]["shown"][0]["steps"]) == 2


def test_exposure_bins_are_merged_by_their_tokens(tmp_path):
    run = make_run(tmp_path / "run")
    bins = [
        dict(position=n, tokens=tokens, student_logprob=-p, teacher_logprob=-2 * p, divergence=p)
        for n, (tokens, p) in enumerate([(3, 1), (1, 5)] * 200)
    ]
    (run / "analysis.json").write_text(json.dumps({"student": "s", "curves": {"stitched": bins}}))
    charts = report(run)["runs"][0]["exposure"]["charts"]
    curves = series(charts, "On stitched trajectories") | series(charts, "Divergence")
    assert curves == {
        name: [[n, mean] for n in range(0, 400, 2)]
        for name, mean in [("student", -2), ("teacher", -4), ("on stitched trajectories", 2)]
    }


def test_a_long_trajectory_keeps_its_start_backtrack_point_and_breach(tmp_path):
    values, correction = [0.9] * 1999 + [0.1], "a" * 5000 + "z" * 5000
    t = shown(tmp_path, trajectory(values, text="x" * 1000, backtrack=700, correction=correction))
    numbers = {step["number"] for step in t["steps"]}
    assert len(numbers) == 12
    assert {1, 699, 700, 701, 1999, 2000} <= numbers
    assert {1, 700, 2000} <= {step for step, _, _ in t["scores"]}
    assert t["tail"] == ["a" * 3000, 4000, "z" * 3000]


def test_without_stitching_the_mistake_and_the_revision_are_not_in_the_sample(tmp_path):
    steps = [StepRecord(start=3, end=5, text="a"), StepRecord(start=None, end=None, text="b")]
    t = shown(tmp_path, trajectory([0.9, 0.1], backtrack=2, steps=steps, loss_spans=[(3, 12)]))
    assert t["steps"] == [
        {"number": 1, "text": "a"},
        {"number": 2, "text": "b", "in_sample": False, "trained": False},
    ]
    assert "revision" not in t
    assert t["tail_trained"]


def test_the_sample_is_bounded_and_favours_neither_short_nor_early(tmp_path, monkeypatch):
    monkeypatch.setattr(content, "VIEWER_BYTES", 200_000)
    round = [
        trajectory([0.9], id=str(n), question="<" * 300 if n % 2 else "?") for n in range(2000)
    ]
    run = make_run(tmp_path / "run", round)
    data = report(run)
    ids = [int(t["id"]) for t in data["samples"][0]["shown"]]
    assert data["samples"][0]["total"] == 2000
    assert 200_000 < (run / "report.html").stat().st_size < 250_000
    assert ids == sorted(ids)
    assert 0.35 < sum(n % 2 for n in ids) / len(ids) < 0.65
    assert 0.35 < sum(n < 1000 for n in ids) / len(ids) < 0.65


def test_a_round_is_never_held_in_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(content, "VIEWER_BYTES", 50_000)
    run = make_run(tmp_path / "run", [trajectory([0.9] * 10, text="x" * 1000)] * 500)
    tracemalloc.start()
    write_report([run])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < (run / "round_01" / "trajectories.jsonl").stat().st_size / 5


def test_another_tools_report_is_not_replaced(tmp_path):
    run = make_run(tmp_path / "run")
    (run / "report.html").write_text("<title>Mine</title>")
    with pytest.raises(UserError, match="not written by motab-train"):
        write_report([run])
    assert (run / "report.html").read_text() == "<title>Mine</title>"


def test_a_variant_that_never_breached_has_its_rate_as_motab_does(tmp_path):
    rows = [{"round": 1, "synthesis/backtrack_rate": 0.0, "synthesis/gamma0": 0.3}]
    data = report(make_run(tmp_path / "run", rows=rows, recipe="method: mine.py:METHOD"))
    assert series(data["progress"], "Backtrack rate") == {"run": [[1, 0]]}


def test_a_round_that_lost_its_score_has_no_point_no_answers_and_no_say(tmp_path):
    run = make_run(tmp_path / "run")
    add_answers(run, "test", [True, False], [False, True], [False, False])
    first, _, last = (run / "metrics.jsonl").read_text().splitlines(keepends=True)
    (run / "metrics.jsonl").write_text(last + first)
    data = report(run)
    assert series(data["progress"], "Accuracy on test") == {"run": [[0, 0.5], [2, 0]]}
    assert [answers["round"] for answers in data["answers"]] == [0, 2]
    assert [answer["right_before"] for answer in data["answers"][1]["shown"]] == [True, False]
