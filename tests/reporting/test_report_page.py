import json
import shutil

import pytest

from motab_train.reporting import report
from motab_train.reporting.report import write_report
from motab_train.store.trajectory import StepRecord
from report_support import add_answers, chromium, make_run, make_study, trajectory

pytestmark = pytest.mark.slow

MARKUP = (
    "<!-- <script> </script><script>window.ran = 1</script><img src=x onerror='window.ran = 1'>"
    " &amp; $data ${1} \u2028 \\u003c 数 🙂"
)


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if program is None:
        pytest.skip("chromium is not on PATH")
    with chromium(program, tmp_path_factory.mktemp("profile")) as browser:
        yield browser


@pytest.fixture
def two_runs(tmp_path):
    first = [
        trajectory([0.9, 0.4, 0.1], backtrack=2, question="A", correction="Use Fermat."),
        trajectory([0.8], question="B", finished=False),
    ]
    second = [trajectory([0.2], backtrack=1, question="C"), trajectory([0.7], question="D")]
    steps = [StepRecord(start=3, end=5, text="by fermat", author="teacher")]
    other = [trajectory([None], question="E", steps=steps, loss_spans=[], filtered="wrong answer")]
    rows = [{"round": 1, "train/step": 1, "train/loss": 2, "synthesis/discarded_tokens": 0}]
    recipe = 'method: motab\nseed: 1\nmotab: {revision_text: "Wait,\\n"}'
    return write_report(
        [
            make_run(tmp_path / "one", first, second, rows=rows, recipe=recipe),
            make_run(tmp_path / "two", other, rows=rows, recipe="method: sft\nseed: 1"),
        ]
    )


def test_the_filters_combine(browser, two_runs):
    browser.open(two_runs)
    assert browser.texts("#coverage") == ["All 5 trajectories."]
    for name, value, questions in [
        ("outcome", "Corrected", "AC"),
        ("round", "Round 2", "C"),
        ("outcome", "Not corrected", "D"),
        ("round", "All rounds", "BDE"),
        ("outcome", "Cut short", "B"),
        ("outcome", "Not trained on", "E"),
        ("outcome", "All outcomes", "ABCDE"),
        ("text", "FERMAT", "AE"),
        ("run", "two", "E"),
        ("text", ".*", ""),
    ]:
        browser.enter(f"filter-{name}", value)
        assert browser.texts(".item .title") == list(questions)
        assert browser.texts(".question") == list(questions[:1])
    assert browser.texts("#trajectory") == ["Nothing matches these filters."]
    assert browser.problems() == []


def test_a_corrected_trajectory_shows_its_marks_and_its_loss(browser, two_runs):
    browser.open(two_runs)
    assert browser.texts(".row:has(.badge.backtrack) .number") == ["2"]
    assert browser.texts(".row:has(.badge.breach) .number") == ["3"]
    assert browser.texts(".row.untrained .number") == ["3"]
    assert browser.texts(".row.trained .prose")[2:] == ["Wait,", "Use Fermat."]
    assert "The teacher saw step 1." in browser.texts(".correction .notes")[0]
    assert browser.texts(".values .boundary title")[2].endswith("step 3: 0.3")
    shades = "[...document.querySelectorAll('.step')].map((s) => getComputedStyle(s).background)"
    assert len(set(browser.run(shades))) == 3
    browser.click(".item:last-child")
    assert browser.texts(".row.teacher .prose") == ["by fermat"]
    assert browser.texts(".values") == []


def test_the_rest_of_a_wrong_answer_is_shown_as_not_trained_on(browser, tmp_path):
    wrong = trajectory([0.9], backtrack=1, breach_cause="answer", after_breach="So it is 5.")
    browser.open(write_report([make_run(tmp_path / "run", [wrong])]))
    assert browser.texts(".row.untrained .prose") == ["ten chars.", "So it is 5."]


def test_withdrawn_steps_are_struck_out_and_followed_by_the_revision(browser, tmp_path):
    steps = [
        StepRecord(start=3, end=5, text="one", value=0.9, boundary=0.3),
        StepRecord(start=5, end=7, text="slip", value=0.5, boundary=0.3, withdrawn=True),
        StepRecord(
            start=7, end=9, text="no", value=0.1, boundary=0.3, withdrawn=True, revised=True
        ),
        StepRecord(start=11, end=13, text="two", value=0.9, boundary=0.3),
    ]
    one = trajectory([0.9] * 5, steps=steps, loss_spans=[(3, 7), (9, 14)])
    browser.open(write_report([make_run(tmp_path / "run", [one])]))
    struck = "getComputedStyle(node).textDecorationLine == 'line-through'"
    rows = "[...document.querySelectorAll('.row .prose')]"
    assert browser.run(f"{rows}.filter((node) => {struck}).length") == 2
    assert browser.texts(".withdrawn .prose") == ["slip", "no"]
    assert browser.texts(".row.trained .prose") == ["one", "slip", "However,", "two"]


def test_runs_are_compared_and_the_figures_follow_the_round(browser, two_runs):
    browser.open(two_runs)
    assert browser.texts("#progress figure:first-child .legend span") == ["one", "two"]
    assert browser.texts("#settings > .card td:first-child") == ["method", "motab.revision_text"]
    breaches = "#dynamics figure:first-child .bar"
    assert browser.texts(breaches) == ["one, step 1: 50%", "one, step 3: 50%"]
    browser.enter("dynamics-round", "Round 1")
    assert browser.texts(breaches) == ["one, step 3: 100%"]


def test_markup_stays_text_everywhere(browser, tmp_path):
    fields = dict.fromkeys(["id", "question", "answer", "text", "correction", "filtered"], MARKUP)
    run = make_run(
        tmp_path / "<img src=x>",
        [trajectory([0.1], backtrack=1, **fields)],
        rows=[{"round": 0, f"eval/{MARKUP}/pass@1": 0.5}],
        recipe=f"student: {{model: {json.dumps(MARKUP[:60])}}}",
    )
    point = dict(position=0, tokens=1, student_logprob=-1, teacher_logprob=-2, divergence=1)
    (run / "analysis.json").write_text(json.dumps({"student": MARKUP, "curves": {MARKUP: [point]}}))
    page = write_report([run])
    browser.open(page)
    assert browser.texts(".question, .step .prose, .correction .prose") == [MARKUP] * 3
    assert browser.texts("#progress h3") == [f"Accuracy on {MARKUP}"]
    assert browser.texts("#exposure h3") == [f"On {MARKUP}", "Divergence"]
    assert browser.texts("h1, dd") == ["<img src=x>", MARKUP[:60]]
    assert browser.run("[window.ran, document.images.length, document.scripts.length]") == [
        None,
        0,
        2,
    ]
    requests = browser.seen("Network.requestWillBeSent")
    assert [request["request"]["url"] for request in requests] == [page.as_uri()]


def test_the_policy_blocks_other_files(browser, two_runs):
    browser.open(two_runs)
    blocked = """new Promise((resolve) => {
        document.addEventListener('securitypolicyviolation', (e) => resolve(e.effectiveDirective));
        setTimeout(resolve, 5000, 'nothing');
        new Image().src = 'beside.png';
    })"""
    reply = browser.call("Runtime.evaluate", expression=blocked, awaitPromise=True)
    assert reply["result"]["value"] == "img-src"


def test_a_sample_and_shortened_text_are_announced(browser, tmp_path, monkeypatch):
    monkeypatch.setattr(report, "VIEWER_BYTES", 1)
    long = trajectory([0.9] * 1000, text="x" * 2500)
    browser.open(write_report([make_run(tmp_path / "run", [long] * 3)]))
    (coverage,) = browser.texts("#coverage")
    assert "A random sample of 1 of the 3 trajectories" in coverage
    assert "shortened in 1 of them" in coverage
    assert set(browser.texts(".gap")) == {"500 characters not shown", "994 steps not shown"}
    assert "The plot has 600 of 1,000 steps." in browser.texts("#trajectory .muted")


def test_a_long_list_comes_a_page_at_a_time(browser, tmp_path):
    round = [trajectory([0.9], question=str(n)) for n in range(130)]
    browser.open(write_report([make_run(tmp_path / "run", round)]))
    assert browser.texts(".more") == ["Show more (30 left)"]
    browser.click(".more")
    assert browser.texts(".item .title, .more") == [str(n) for n in range(130)]


def test_a_run_that_has_just_begun_says_what_is_missing(browser, tmp_path):
    browser.open(write_report([make_run(tmp_path / "run")]))
    metrics, steps, analysis = browser.texts("section .empty")
    assert "No metrics" in metrics
    assert "No scored steps" in steps
    assert "motab-train analyze --recipe" in analysis
    assert browser.texts("#coverage") == ["No round has finished its synthesis yet."]


def test_a_narrow_screen_does_not_scroll_sideways(browser, tmp_path):
    wide = trajectory([0.1], backtrack=1, text="w" * 500, question="q" * 500)
    rows = [{"round": 0, f"eval/{'b' * 200}/pass@1": 0.5}]
    browser.open(write_report([make_run(tmp_path / ("r" * 100), [wide], rows=rows)]), width=360)
    assert browser.run("document.documentElement.scrollWidth") <= 360


def test_a_comparison_shows_its_seeds_its_differences_and_its_notes(browser, tmp_path):
    make_study(
        tmp_path,
        {"sft": [0.5, 0.6], "motab": [0.7, 0.6]},
        tuned={"motab": {"k": 3}},
        notes=[MARKUP],
    )
    browser.open(tmp_path / "comparison.html")
    accuracy, difference = "main > .grid figure:first-child", "main > .grid figure:last-child"
    assert browser.texts(f"{accuracy} title")[-1] == "motab, round 2: 65%"
    assert len(browser.texts(f"{accuracy} .scatter")) == 2 * 2 * 3
    assert browser.texts(f"{difference} title")[-1] == "motab, round 2: 10% (-100% to 100%)"
    assert browser.texts("h2")[:2] == ["test: 100 questions", "Tuning, on the validation questions"]
    assert "k=3" in browser.texts("td")
    assert browser.texts("section figure:last-child title")[-1] == "motab, seconds 28: 65%"
    assert browser.texts(".empty")[-1] == MARKUP


def test_answers_are_filtered_by_their_verdicts(browser, tmp_path):
    run = make_run(tmp_path / "run", [trajectory([0.9])])
    add_answers(run, "test", [True, True, False], [True, False, False], [None, False, True])
    browser.open(write_report([run]))
    browser.enter("filter-source", "Answers to test")
    assert browser.texts("#coverage") == ["All 9 answers."]
    for name, value, questions in [
        ("outcome", "Right before, wrong now", "10"),
        ("outcome", "Wrong", "21201"),
        ("round", "Round 2", "01"),
        ("outcome", "Never ended", "0"),
    ]:
        browser.enter(f"filter-{name}", value)
        assert browser.texts(".item .title") == [f"Question {n}" for n in questions]
    assert browser.texts("#trajectory .badge") == ["wrong", "right before", "never ended"]
    assert browser.texts(".row div div") == ["Answer 0 of round 2", "The grader read: 5"]
    browser.enter("filter-source", "Trajectories")
    assert browser.texts(".item .title") == ["Why?"]
    assert browser.problems() == []


def test_each_teacher_is_shown_apart(browser, tmp_path):
    round = [trajectory([0.1], backtrack=1), trajectory([0.9, 0.1], backtrack=2, teacher="code")]
    rates = {"": 0.5, "teachers/default/": 0.25, "teachers/code/": 0.75}
    rows = [{"round": 1} | {f"synthesis/{part}backtrack_rate": r for part, r in rates.items()}]
    recipe = "teachers: {code: {model: coder}}"
    browser.open(write_report([make_run(tmp_path / "run", round, rows=rows, recipe=recipe)]))
    assert browser.texts("dt, dd") == ["teacher code", "coder"]
    assert browser.texts("#rounds tbody tr") == [
        "run150.0%",
        "run: code175.0%",
        "run: default125.0%",
    ]
    assert browser.texts("#progress title") == [
        "run: code, round 1: 75%",
        "run: default, round 1: 25%",
    ]
    breaches = browser.texts("#dynamics figure:first-child .bar")
    assert breaches == ["run: code, step 2: 100%", "run: default, step 1: 100%"]
    browser.enter("filter-teacher", "code")
    assert browser.texts("#matches") == ["1 match"]
    assert "teacher code" in browser.texts("#trajectory > .notes")[0]


def test_a_runs_card_has_its_parent_changes_time_and_best_round(browser, tmp_path):
    rows = [{"round": 1, "time/training": 3}]
    run = make_run(tmp_path / "run", rows=rows, recipe="eval: {validation: data/dev.jsonl}")
    add_answers(run, "dev", [False], [True])
    changes = [{"round": 2, "step": 7, "what": ["the grader", MARKUP]}]
    info = {"date": "2026-01-01", "wandb_id": "a", "parent": "runs/first", "changes": changes}
    (run / "run.json").write_text(json.dumps(info))
    browser.open(write_report([run]))
    assert browser.texts("dt, dd") == ["forked from", "runs/first", "time", "training 3.0 s"]
    assert browser.texts(".best") == ["The best round is 1, at 100.0% on dev."]
    assert browser.texts(".change") == [
        f"accepted change In round 2, after optimiser step 7:\nthe grader\n{MARKUP}"
    ]
