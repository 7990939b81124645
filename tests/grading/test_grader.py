import json
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

from motab_train.commands.grade import grade_file
from motab_train.data import Question
from motab_train.errors import RunError, UserError
from motab_train.grading import grader as grading
from motab_train.grading.answers import gold_answer, last_choice, read_answer
from motab_train.grading.comparison import Verdict
from motab_train.grading.grader import Grader

TOWER = r"\boxed{9^{9^{9^{9}}}}"
linux_only = pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's process limits")


@pytest.fixture(scope="module")
def grader():
    with Grader(seconds=30) as grader:
        yield grader


def workers(parent=None):
    children = psutil.Process(parent).children()
    alive = [child for child in children if child.status() != psutil.STATUS_ZOMBIE]
    return {child for child in alive if "verify_worker" in " ".join(child.cmdline())}


def wait_until(condition):
    give_up = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < give_up
        time.sleep(0.02)


def write_rows(tmp_path, rows):
    path = tmp_path / "responses.jsonl"
    path.write_text("".join(json.dumps(row) + "\n" for row in rows))
    return path


@pytest.mark.parametrize(
    ("response", "expected"),
    [
        ("So $\\boxed{3}$.\n\nHowever,\n\nit is $\\boxed{4}$.", "4"),
        (r"\boxed{3} \boxed{4}", "4"),
        (r"The final answer is $3$. I hope it is correct. No: \boxed{4}", "4"),
        (r"\boxed{3}. Wait, the final answer is 4.", "4"),
        (r"\boxed{3}. No, the final answer is 4 apples.", "4"),
        (r"\boxed{3}. The answer is actually $\frac{1}{2}$, I think.", r"\frac{1}{2}"),
        ("\\boxed{3}\n\n**Final Answer**\n\n\\[ x^2 \\]", "x^2"),
        ("\\boxed{3}\n**Answer:** 4.5", "4.5"),
        (r"\boxed{3}. The final answer is \frac{1}{2}.", r"\frac{1}{2}"),
        (r"\boxed{3}. The answer is 2 more than before, so the answer is right.", "3"),
        (r"\boxed{3}. We check our answer: $3 + 1 = 4$.", "3"),
        (r"\boxed{1} then \boxed{\frac{\sqrt{2}}{2^{n}}} for n > 5", r"\frac{\sqrt{2}}{2^{n}}"),
        (r"\boxed{\left\{ 1 \right.}", r"\left\{ 1 \right."),
        (r"\boxed{3}, in \boxed{} as asked", "3"),
        (r"\boxed{3}. The final answer is \boxed{4", "3"),
        (r"\boxed{3 is cut. Then \boxed{4}", "4"),
        (r"$\boxed{1}$ and $\boxed{2}$", "1, 2"),
        ("The answer is $1$ or $2$.", "1, 2"),
        (r"$\boxed 7$", "7"),
        ("The answer is Evelyn.", "Evelyn"),
        ("2 + 2 = 4\n#### 1,200", "1,200"),
        ("First 9.\nShe has 2 + 16 = 18 dollars.\n", "18"),
        (r"It is \boxed{12", None),
        ("First 9.\nI do not know.", None),
        ("", None),
    ],
)
def test_the_last_answer_counts(response, expected):
    answer = read_answer(response)
    assert (str(answer) if answer else None) == expected


@pytest.mark.parametrize(
    ("response", "expected"),
    [
        (r"\boxed{A}. However, \boxed{\text{(C) argon}}", "C"),
        (r"\boxed{A}. No, the answer is (B).", "B"),
        (r"\boxed{A}. The answer is D because it is inert.", "D"),
        ("**Answer:** **C**", "C"),
        ("Thinking.\nB", "B"),
        ("A noble gas is inert.", None),
        (r"\boxed{Argon}", None),
        (r"\boxed{A} or \boxed{B}", None),
    ],
)
def test_the_last_choice_counts(response, expected):
    assert last_choice(response) == expected


@pytest.mark.parametrize(
    ("gold", "expected"),
    [
        (r"Not \boxed{1} but \boxed{\frac{1}{2}}, as 2 > 1.", r"\frac{1}{2}"),
        ("She sells 9 * 2 = 18.\n#### 18", "18"),
        ("$x + 1$", "x + 1"),
        ("See the proof given in chapter 3.", None),
        (" ", None),
    ],
)
def test_gold_answers(gold, expected):
    assert gold_answer(gold) == expected


def test_integers_need_no_worker(monkeypatch):
    monkeypatch.delattr(subprocess, "Popen")
    with Grader() as grader:
        for gold in ("025", "25", "25.0"):
            for given in ("025", "25", "25.0", r"\textbf{(025)}"):
                assert grader.grade(gold, rf"\boxed{{{given}}}") == Verdict(True, given, "ok")
            for given in ("250", "-25", "9" * 5000):
                assert grader.grade(gold, rf"\boxed{{{given}}}") == Verdict(False, given, "ok")
        assert grader.grade("25", "No idea.") == Verdict(False, None, "no_answer")


@pytest.mark.slow
def test_equal_values_match_from_threads_that_come_and_go(grader):
    cases = [
        (r"\frac{1}{2}", "0.5", True),
        (r"\frac{1}{2}", "0.51", False),
        ("025", r"\frac{50}{2}", True),
        ("25", "25.5", False),
        ("1000", "1,000", True),
        (r"2\sqrt{2}", r"\sqrt{8}", True),
        ("(1, 2)", "(2, 1)", False),
        ("5", r"4} or \boxed{5", False),
    ]
    seen = []
    for _ in range(2):
        with ThreadPoolExecutor(4) as pool:
            verdicts = list(pool.map(lambda c: grader.grade(c[0], rf"\boxed{{{c[1]}}}"), cases))
        assert [(v.correct, v.status) for v in verdicts] == [(c[2], "ok") for c in cases]
        seen.append(workers())
    assert seen[0] == seen[1]


@pytest.mark.slow
def test_a_bad_gold_is_reported(grader):
    assert grader.parses(r"\frac{1}{2}")
    assert not grader.parses(r"\frac{")
    assert grader.grade("???", r"\boxed{2}") == Verdict(False, "2", "bad_gold")
    assert grader.grade("???", r"\boxed{???}") == Verdict(True, "???", "bad_gold")


@pytest.mark.slow
@linux_only
def test_a_power_tower_is_stopped_and_grading_goes_on():
    others = workers()
    with Grader(seconds=1) as grader:
        assert grader.grade("5", TOWER) == Verdict(False, "9^{9^{9^{9}}}", "timeout")
        assert grader.grade("5", r"\boxed{10/2}") == Verdict(True, "10/2", "ok")
        (worker,) = workers() - others
        assert worker.rlimit(psutil.RLIMIT_AS)[0] == 2 * 2**30
    assert not worker.is_running()


@pytest.mark.slow
@linux_only
def test_a_busy_worker_dies_with_its_parent():
    program = (
        "import sys; from motab_train.grading.grader import Grader\n"
        "grader = Grader(120); grader.parses('x'); print('torch' in sys.modules, flush=True)\n"
        f"grader.grade('5', {TOWER!r})"
    )
    with subprocess.Popen([sys.executable, "-c", program], stdout=subprocess.PIPE) as parent:
        try:
            assert parent.stdout.readline() == b"False\n"
            (worker,) = workers(parent.pid)
            before = worker.cpu_times().user
            wait_until(lambda: worker.cpu_times().user > before + 0.3)
        finally:
            parent.kill()

    def dead():
        try:
            return worker.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    wait_until(dead)


@pytest.mark.slow
@linux_only
@pytest.mark.parametrize("fate", ["starved", "killed"])
def test_a_verdict_does_not_depend_on_the_machine(fate):
    others = workers()
    with Grader(seconds=1) as grader, ThreadPoolExecutor(1) as pool:
        grader.parses("x")
        (worker,) = workers() - others
        if fate == "killed":  # as it is about to read the question
            worker.suspend()
            verdict = pool.submit(grader.grade, "5", r"\boxed{10/2}")
            time.sleep(0.3)
            worker.kill()
            assert verdict.result() == Verdict(True, "10/2", "ok")
            return
        before = sum(worker.cpu_times()[:2])
        verdict = pool.submit(grader.grade, "5", TOWER)
        wait_until(lambda: sum(worker.cpu_times()[:2]) > before + 0.1)
        worker.suspend()
        time.sleep(1.2)
        worker.resume()
        # It still gets the rest of its second.
        wait_until(lambda: verdict.done() or sum(worker.cpu_times()[:2]) > before + 0.5)
        assert not verdict.done() and verdict.result().status == "timeout"


def test_a_worker_that_cannot_start_is_an_error(monkeypatch, tmp_path):
    monkeypatch.setattr(grading, "_WORKER", tmp_path / "absent.py")
    with Grader() as grader, pytest.raises(RunError, match="did not start"):
        grader.grade("1/2", r"\boxed{0.5}")


def test_grade_file_gives_only_pass_at_k_and_logs_bad_golds(tmp_path, caplog):
    rows = [
        {"answer": 7, "responses": [r"\boxed{7}"] * 2 + [r"\boxed{8}"] * 6},
        {"answer": "It is left to the reader.", "responses": [r"\boxed{7}"] * 8},
    ]
    # 15 of the 70 ways to choose 4 of 8 miss both right responses.
    expected = {"pass@1": 1 / 8, "pass@4": 55 / 70 / 2, "pass@8": 1 / 2}
    assert grade_file(write_rows(tmp_path, rows)) == pytest.approx(expected)
    assert "cannot be parsed" in caplog.text and "line 2" in caplog.text


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([], "no rows"),
        ([{"responses": ["1"]}], "line 1 has no `answer`"),
        ([{"answer": "1", "responses": "1"}], "line 1: `responses`"),
        ([{"answer": "1", "responses": []}], "line 1: `responses`"),
        ([{"answer": "1", "responses": [None]}], "line 1: `responses`"),
    ],
)
def test_grade_file_refuses_bad_rows(tmp_path, rows, message):
    with pytest.raises(UserError, match=message):
        grade_file(write_rows(tmp_path, rows))


@pytest.mark.slow
@pytest.mark.parametrize(("shift", "least", "most"), [(0, 1, 1), (1, 0, 0.01)])
def test_math500_solutions_match_their_own_answers_only(public_data, tmp_path, shift, least, most):
    with (public_data / "math500.jsonl").open(encoding="utf-8") as file:
        problems = [json.loads(line) for line in file]
    assert len(problems) == 500
    rows = [
        {"answer": problems[index - shift]["answer"], "responses": [problem["solution"]]}
        for index, problem in enumerate(problems)
    ]
    assert least <= grade_file(write_rows(tmp_path, rows))["pass@1"] <= most


@pytest.mark.slow
def test_grade_reads_options_as_a_run_does(tmp_path):
    responses = ["Answer: B", r"\boxed{Paris}", "Answer: A", r"\boxed{Rome}"]
    rows = [
        {"choices": ["Rome", "Paris"], "answer": 1, "responses": responses},
        {"question": "Which?\n(A) Rome\n(B) Paris", "answer": "B", "responses": responses},
    ]
    assert grade_file(write_rows(tmp_path, rows))["pass@1"] == 0.5


def test_a_response_that_never_ended_counts_only_what_it_marked(grader):
    question = Question("0", "How many?", "12")
    marked = [r"So \boxed{12}. Let me check", "<answer>12</answer> and", "The answer is 12. Now"]
    assert all(grader.judge(question, reply, False).correct for reply in marked)
    assert grader.judge(question, "3 * 4 = 12").correct
    assert grader.judge(question, "3 * 4 = 12", False) == Verdict(False, None, "no_answer")


def test_grade_reads_a_runs_own_file(tmp_path, caplog):
    def line(item, sample, response, correct, **more):
        row = {"item": item, "sample": sample, "answer": "7", "response": response}
        return row | {"finished": True, "correct": correct} | more

    rows = [line(item, sample, "It is 8.", False) for sample in range(4) for item in range(2)]
    rows += [
        line(0, 0, "It is 7.", True),  # The later line of a sample counts.
        line(0, 1, "It is 7", False, finished=False),
        line(0, 2, "Perhaps the answer is 7.", False, reply=""),
    ]
    assert grade_file(write_rows(tmp_path, rows)) == {"pass@1": 1 / 8, "pass@4": 1 / 2}
    assert not caplog.text
    rows = [line(0, 0, "A poem.", True, answer=None), line(1, 0, "It is 8.", True)]
    assert grade_file(write_rows(tmp_path, rows)) == {"pass@1": 1 / 2}
    assert "keep the verdict" in caplog.text and "judged differently: 1" in caplog.text
