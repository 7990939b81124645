"""Made-up runs and a headless Chromium, for the report's tests.

`python tests/report_support.py RUN docs/report.png` makes the manual's picture.
"""

import base64
import json
import os
import select
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import msgspec

from motab_train.reporting.report import write_report
from motab_train.store.trajectory import StepRecord, Trajectory
from motab_train.study.comparison import ArmRuns, write_comparison

FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--hide-scrollbars",
    "--remote-debugging-pipe",
]
SECRETS = {
    "teacher": {"url": "http://host/s3cr3t/v1", "engine_args": {"hf_token": "s3cr3t"}},
    "method_options": {"judge": {"api_key": "s3cr3t"}},
    "data": {"path": "https://me:s3cr3t@host/questions.jsonl?signature=s3cr3t"},
}


def trajectory(values, *, text="ten chars.", backtrack=None, **changes):
    """Two tokens a step after a prompt of three; a `backtrack` makes the last step a breach."""
    steps = [
        StepRecord(start=3 + 2 * n, end=5 + 2 * n, text=text, value=v, boundary=v and 0.3)
        for n, v in enumerate(values)
    ]
    end = 3 + 2 * len(steps)
    fields = dict(id="0", question_id="0", round=1, method="motab", question="Why?", steps=steps)
    fields |= dict(token_ids=[7] * (end + 1), prompt_length=3, loss_spans=[(3, end + 1)])
    fields |= dict(text=text * len(steps), teacher_prompt="", finished=True)
    if backtrack:
        fields |= dict(breach=len(steps), backtrack=backtrack, correction="c" * 30)
        fields |= dict(token_ids=[7] * (end + 5), loss_spans=[(3, end - 2), (end, end + 5)])
    return Trajectory(**fields | changes)


def make_run(path, *rounds, rows=(), recipe="method: motab\n"):
    path.mkdir(parents=True)
    (path / "recipe.yaml").write_text(recipe)
    if rows:
        (path / "metrics.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    for number, trajectories in enumerate(rounds, 1):
        (path / f"round_{number:02d}").mkdir()
        lines = b"".join(msgspec.json.encode(t) + b"\n" for t in trajectories)
        (path / f"round_{number:02d}" / "trajectories.jsonl").write_bytes(lines)
    return path


def add_answers(run, benchmark, *rounds):
    """Each round, from 0, is a list of verdicts, in which None is an answer that never ends."""
    for round, verdicts in enumerate(rounds):
        path = run / f"round_{round:02d}" / "eval" / f"{benchmark}.jsonl"
        path.parent.mkdir(parents=True, exist_ok=True)
        answers = [
            dict(id=f"{n}-0", question_id=f"q{n}", question=f"Question {n}", answer="4")
            | dict(response=f"Answer {n} of round {round}", extracted="4" if right else "5")
            | dict(correct=bool(right), finished=right is not None)
            for n, right in enumerate(verdicts)
        ]
        path.write_bytes(msgspec.json.Encoder().encode_lines(answers))
        score = sum(map(bool, verdicts)) / len(verdicts)
        with (run / "metrics.jsonl").open("a") as file:
            file.write(json.dumps({"round": round, f"eval/{benchmark}/pass@1": score}) + "\n")


def add_scores(run, benchmark, round, right):
    """`right` has each question's verdict, or a list of them. A rate stands for 100 questions."""
    if isinstance(right, float):
        right = [n + 0.5 < 100 * right for n in range(100)]
    samples = [own if isinstance(own, list) else [own] for own in right]
    answers = [
        dict(id=f"{n}-{k}", question_id=str(n), question=f"Question {n}", response="")
        | dict(correct=bool(verdict), finished=True)
        for n, verdicts in enumerate(samples)
        for k, verdict in enumerate(verdicts)
    ]
    path = run / f"round_{round:02d}" / "eval" / f"{benchmark}.jsonl"
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(msgspec.json.Encoder().encode_lines(answers))
    rate = sum(answer["correct"] for answer in answers) / len(answers)
    metrics = {"pass@1": rate, "questions": len(samples), "seconds": 1}
    row = {f"eval/{benchmark}/{name}": value for name, value in metrics.items()}
    with (run / "metrics.jsonl").open("a") as file:
        file.write(json.dumps({"round": round, **row}) + "\n")


def make_study(folder, scores, *, other=None, tuned=None, failed=None, notes=()):
    """Two rounds from 10%, which end at each arm's `scores` by seed; None is a missing score.

    A score is as `add_scores` takes it. `other` has those of a second benchmark.
    """
    recipe = "rounds: 2\neval: {benchmarks: [data/test.jsonl, other.jsonl]}"
    arms = {}
    for index, (arm, own) in enumerate(scores.items()):
        runs = []
        for seed, score in enumerate(own):
            rows = [{"round": 0, "time/start_up": 30, "time/evaluation": 500}]
            for round in (1, 2):
                rows += [{"round": round, "train/tokens": 700, "train/tokens_per_second": 9}] * 2
                spent = {"synthesis/teacher_generated_tokens": 4000 // (index + 1)}
                spent |= {"synthesis/teacher_scored_tokens": 300} if index else {}
                rows.append({"round": round, "time/synthesis": 10 + seed, "time/sync": 2} | spent)
            runs.append(make_run(folder / arm / f"seed_{seed}", rows=rows, recipe=recipe))
            for round, right in enumerate([0.1, 0.4, score]):
                if right is not None:
                    add_scores(runs[-1], "test", round, right)
            if other:
                add_scores(runs[-1], "other", 2, other[arm][seed])
        point = dict(keys=(tuned or {}).get(arm), seeds=[9], by_seed=[0.5], mean=0.5, chosen=True)
        arms[arm] = ArmRuns(runs, point["keys"] or {}, [point] if point["keys"] else [])
    return write_comparison(folder, arms, range(len(own)), ["test", "other"], failed or {}, notes)


class Browser:
    """One tab, driven by the DevTools protocol: JSON messages that each end with a NUL."""

    def __init__(self, process):
        self.process, self.buffer, self.events, self.sent = process, b"", [], 0
        self.session = {}
        target = self.call("Target.createTarget", url="about:blank")
        self.session = self.call("Target.attachToTarget", **target, flatten=True)
        for domain in ("Page", "Runtime", "Log", "Network"):
            self.call(f"{domain}.enable")

    def receive(self):
        while b"\0" not in self.buffer:
            assert select.select([self.process.stdout], [], [], 60)[0], "Chromium does not answer"
            chunk = os.read(self.process.stdout.fileno(), 1 << 20)
            assert chunk, "Chromium has exited"
            self.buffer += chunk
        message, _, self.buffer = self.buffer.partition(b"\0")
        self.events.append(json.loads(message))
        return self.events[-1]

    def call(self, method, **params):
        self.sent += 1
        message = {"id": self.sent, "method": method, "params": params, **self.session}
        self.process.stdin.write(json.dumps(message).encode() + b"\0")
        self.process.stdin.flush()
        while (reply := self.receive()).get("id") != self.sent:
            pass
        assert "error" not in reply, reply
        return reply["result"]

    def seen(self, *methods):
        return [event["params"] for event in self.events if event.get("method") in methods]

    def problems(self):
        return self.seen("Runtime.exceptionThrown", "Log.entryAdded")

    def open(self, page, width=1280, height=900):
        size = dict(width=width, height=height, deviceScaleFactor=1, mobile=False)
        self.call("Emulation.setDeviceMetricsOverride", **size)
        self.events.clear()
        self.call("Page.navigate", url=page.resolve().as_uri())
        while not self.seen("Page.loadEventFired"):
            self.receive()
        assert self.problems() == []

    def run(self, script):
        reply = self.call("Runtime.evaluate", expression=script, returnByValue=True)
        assert "exceptionDetails" not in reply, reply
        return reply["result"].get("value")

    def texts(self, selector):
        nodes = f"document.querySelectorAll({json.dumps(selector)})"
        return self.run(f"[...{nodes}].map((node) => node.textContent)")

    def click(self, selector):
        self.run(f"document.querySelector({json.dumps(selector)}).click()")

    def enter(self, id, value):
        field = f"document.getElementById({json.dumps(id)})"
        self.run(f"{field}.value = {json.dumps(value)}")
        self.run(f"{field}.dispatchEvent(new Event('input', {{bubbles: true}}))")

    def screenshot(self, selector, margin=16):
        box = self.run(f"document.querySelector('{selector}').getBoundingClientRect().toJSON()")
        clip = {side: max(0, box[side] - margin) for side in ("x", "y")}
        clip |= {side: box[side] + 2 * margin for side in ("width", "height")}
        shot = self.call(
            "Page.captureScreenshot", clip=clip | {"scale": 1}, captureBeyondViewport=True
        )
        return base64.b64decode(shot["data"])


@contextmanager
def chromium(program, profile):
    as_root = hasattr(os, "geteuid") and os.geteuid() == 0
    flags = [*FLAGS, f"--user-data-dir={profile}", *(["--no-sandbox"] if as_root else [])]
    # The protocol is read from descriptor 3 and written to 4.
    command = ["sh", "-c", 'exec "$@" 3<&0 4>&1 </dev/null >&2', "sh", program, *flags]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        try:
            yield Browser(process)
        finally:
            process.stdin.close()  # which asks Chromium to end, with its helpers
            try:
                process.wait(20)
            finally:
                process.kill()


def picture(run, out):
    """The viewer on the run's first corrected trajectory."""
    with TemporaryDirectory() as profile, chromium("chromium", profile) as browser:
        browser.open(write_report([run]), width=1100)
        browser.enter("filter-outcome", "Corrected")
        out.write_bytes(browser.screenshot("#viewer"))


if __name__ == "__main__":
    picture(*map(Path, sys.argv[1:]))
