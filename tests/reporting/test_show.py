import json
import shutil
import subprocess
import sys
from pathlib import Path

import msgspec
import pytest

import support
from motab_train.errors import UserError
from motab_train.reporting.report import write_report
from motab_train.reporting.show import show, trajectory_lines
from motab_train.store.reader import RunResult
from motab_train.store.trajectory import StepRecord
from report_support import add_answers, make_run, trajectory


@pytest.fixture
def run(tmp_path):
    first = [
        trajectory([0.9, 0.1], backtrack=2, id="0-0", correction="Use\nFermat.", answer="4"),
        trajectory([0.8], id="1-0", question_id="q", teacher="code"),
        trajectory([0.8], id="1-1", question_id="q", filtered="wrong answer", loss_spans=[]),
    ]
    run = make_run(tmp_path / "run", first, recipe="teachers: {code: {model: coder}}")
    add_answers(run, "test", [True, False, False], [False, True, None])
    return run


def ids(capsys):
    *lines, last = capsys.readouterr().out.splitlines()
    return [line.split()[1] for line in lines if line.startswith("==")], last


def test_a_corrected_trajectory_is_printed_whole(run, capsys):
    show(run, limit=1)
    assert capsys.readouterr().out.splitlines() == [
        "== 0-0 (question 0): teacher default, 7 of 9 tokens trained on",
        "question    Why?",
        "step 1      ten chars.  V 0.90 >= 0.30",
        "step 2      ten chars.  V 0.10 < 0.30  breach",
        "revision    However,",
        "correction  Use",
        "            Fermat.  (from step 2)",
        "reference   4",
        "",
        "3 trajectories of round 1. These are the first 1; --limit shows more.",
    ]


def test_a_breach_for_a_wrong_answer_shows_that_answer(tmp_path, capsys):
    wrong = trajectory([0.9], backtrack=1, breach_cause="answer", after_breach="So it is 5.")
    show(make_run(tmp_path / "run", [wrong]))
    lines = capsys.readouterr().out.splitlines()
    assert lines[3] == "went on     So it is 5.  (graded wrong, and left out)"


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"wrong": True}, ["0-0", "1-1"]),
        ({"id": "1-0"}, ["1-0"]),
        ({"id": "q"}, ["1-0", "1-1"]),
        ({"id": "1-0", "wrong": True}, []),
        ({"benchmark": "test", "wrong": True}, ["0-0", "2-0"]),
        ({"benchmark": "toy:test", "wrong": True, "round": 0}, ["1-0", "2-0"]),
    ],
)
def test_the_flags_choose(run, capsys, options, expected):
    show(run, **options)
    shown, last = ids(capsys)
    assert shown == expected
    assert last.startswith(f"{len(expected)} of the 3 ")


def test_an_answer_has_its_verdict_and_what_the_grader_read(run, capsys):
    show(run, benchmark="test", id="2-0")
    assert capsys.readouterr().out.splitlines()[:5] == [
        "== 2-0 (question q2): wrong, never ended",
        "question    Question 2",
        "response    Answer 2 of round 1",
        "read as     5",
        "reference   4",
    ]


def test_an_unfinished_round_is_shown_and_left_as_it_is(run, capsys):
    steps = [StepRecord(start=3, end=5, text="\x1b[2Jby me", author="teacher")]
    written = msgspec.json.encode(trajectory([None], id="7-0", steps=steps)) + b'\n{"id": "8'
    (run / "round_02").mkdir()
    part = run / "round_02/trajectories.rank0.jsonl"
    part.write_bytes(written)
    show(run)
    out = capsys.readouterr().out
    assert "step 1      \\x1b[2Jby me  by the teacher\n" in out
    assert out.endswith("1 trajectories of round 2 so far.\n")
    assert part.read_bytes() == written


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"round": 2}, "no trajectories in round 2. Give --round: 1"),
        ({"round": 0}, "no trajectories in round 0"),
        ({"id": "9"}, "has the id '9'"),
        ({"limit": 0}, "at least 1"),
        ({"benchmark": "tset"}, "Did you mean 'test'"),
        ({"benchmark": "test", "round": 2}, "before training: 0, 1"),
    ],
)
def test_mistakes_are_named(run, options, message):
    (run / "round_02/eval").mkdir(parents=True)
    (run / "round_02/eval/test.rank0.jsonl").write_text("{")
    with pytest.raises(UserError, match=message):
        show(run, **options)


def test_responses_are_the_graded_answers_of_one_round(run, tmp_path):
    assert [answer["correct"] for answer in RunResult(run).responses("test", 0)] == [
        True,
        False,
        False,
    ]
    (run / "round_01/eval/test.jsonl").write_text("[]\n")
    with pytest.raises(UserError, match="line 1, is not a graded answer"):
        RunResult(run).responses("test", 1)
    with pytest.raises(UserError, match="no finished evaluation"):
        RunResult(make_run(tmp_path / "new")).responses("test", 0)


def test_metrics_are_read_afresh_and_a_lone_evaluation_has_no_round(run):
    result = RunResult(str(run))
    before = result.metrics
    with (run / "metrics.jsonl").open("a") as file:
        file.write('{"eval/test/pass@1": 1.0}\n{"round": 2, "eval/te')
    assert result.metrics == [*before, {"eval/test/pass@1": 1.0}]
    assert result.by_round("eval/test/pass@1") == {0: 1 / 3, 1: 1 / 3}


def test_neither_torch_nor_the_users_method_is_imported(tmp_path):
    (tmp_path / "mine.py").write_text("raise SystemExit(1)")
    run = make_run(tmp_path / "run", [trajectory([0.9])], recipe=f"method: {tmp_path}/mine.py:M")
    code = """import sys, pathlib
from motab_train.reporting import export, report, show
from motab_train.study import comparison
run = pathlib.Path(sys.argv[1])
show.show(run)
report.write_report([run])
export.export_samples(run, "tokens", run / "out.parquet")
sys.exit("torch" in sys.modules)"""
    subprocess.run([sys.executable, "-c", code, run], check=True)


def test_a_released_run_that_stopped_in_synthesis_is_shown_and_reported(tmp_path, capsys):
    run = shutil.copytree(Path(__file__).parents[1] / "released/tiny/run_6d2a4b1", tmp_path / "run")
    lines = (run / "round_01/trajectories.rank0.jsonl").read_text().splitlines()
    show(run, limit=len(lines))
    assert ids(capsys)[0] == [json.loads(line)["id"] for line in lines]
    assert (
        json.dumps(RunResult(run).responses("test", 0)[0]["question"])
        in write_report([run]).read_text()
    )


def test_a_step_that_a_method_left_out_of_the_loss_is_marked():
    [sample] = support.random_samples([12])  # trained from 2 to 6, and from 8 to 12
    steps = [StepRecord(start=a, end=b, text="x") for a, b in ((2, 6), (6, 8), (8, 11))]
    lines = trajectory_lines(msgspec.structs.replace(sample, steps=steps), "", str)
    assert ["not trained" in line for line in lines][1:4] == [False, True, False]


@pytest.mark.parametrize("name", ["trajectories.jsonl", "eval/test.jsonl"])
def test_a_truncated_file_is_refused(run, name):
    path = run / "round_01" / name
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(UserError, match=f"{name}, line 3, is not a"):
        show(run, benchmark="test" if "eval" in name else None)


def test_a_round_that_has_lost_whole_lines_is_refused(tmp_path):
    rows = [{"round": 1, "synthesis/trajectories": 2}]
    with pytest.raises(UserError, match="has 1 of the round's 2 trajectories"):
        show(make_run(tmp_path / "run", [trajectory([0.9])], rows=rows))
