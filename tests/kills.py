"""SIGKILL at seeded moments of a run, then the same command again.

usage: PYTHONPATH=tests python -m kills [KILLS_PER_RUN [SEED]]
"""

import contextlib
import json
import random
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil
import torch

import support


def _exists(pattern):
    return lambda run: any(p.is_dir() or p.stat().st_size for p in run.glob(pattern))


def _trained(round):
    def reached(run):
        text = (run / "metrics.jsonl").read_text()
        return text.count(f'"round": {round}, "train/step"') >= 4

    return reached


# In the order of the run: what shows that a phase has begun, and about how long it lasts.
PHASES = {
    "start-up": (_exists("logs/teacher_0.log"), 3),
    "first evaluation": (_exists("round_00/eval/*.jsonl"), 0.2),
    "synthesis 1": (_exists("round_01/*.jsonl"), 0.4),
    "checkpoint": (_exists("checkpoints/*step_*"), 0.02),
    "training 1": (_trained(1), 0.1),
    "export": (_exists("round_01/*student*"), 0.01),
    "evaluation 1": (_exists("round_01/eval/*.jsonl"), 0.2),
    "synthesis 2": (_exists("round_02/*.jsonl"), 0.4),
    "training 2": (_trained(2), 0.1),
    "last export": (_exists("round_02/*student*"), 0.01),
}


class Job:
    def __init__(self, folder, ranks, *overrides, **env):
        """`ranks` is a number, or a whole launch command."""
        program = support.program(ranks) if isinstance(ranks, int) else ranks
        command = [*program, *support.small(folder, *overrides)]
        descriptor, name = tempfile.mkstemp(".out", dir=folder.parent)
        self.folder, self.output = folder, Path(name)
        with open(descriptor, "w") as output:
            self.process = psutil.Popen(
                command, stdout=output, stderr=subprocess.STDOUT, env=support.environment(**env)
            )

    def wait_for(self, reached):
        while self.process.poll() is None:
            with contextlib.suppress(FileNotFoundError):
                if reached(self.folder):
                    return
            time.sleep(0.002)
        raise AssertionError(f"The run ended first:\n{self.output.read_text()}")

    def members(self):
        """The job's processes by role."""
        family = [self.process, *self.process.children(recursive=True)]
        found = {"everything": family, "teacher": [], "rank": [], "launcher": []}
        for process in family:
            with contextlib.suppress(psutil.Error):
                words = process.cmdline()
                if "motab_train.engines.teacher_server" in words:
                    found["teacher"].append(process)
                elif "accelerate.commands.launch" in words:
                    found["launcher"].append(process)
                elif "motab_train" in words:
                    found["rank"].append(process)
        return found

    def wait_until_gone(self, family, seconds=120):
        assert_gone(family, seconds, self.output.read_text)
        return self.process.wait(), self.output.read_text()


def assert_gone(family, seconds, output=str):
    def alive(process):
        with contextlib.suppress(psutil.NoSuchProcess):
            return process.is_running() and process.status() != psutil.STATUS_ZOMBIE

    deadline = time.monotonic() + seconds
    while (left := list(filter(alive, family))) and time.monotonic() < deadline:
        time.sleep(0.05)
    for process in left:
        process.kill()
    assert not left, f"These outlived the job: {left}\n{output()}"


def mark_finished(folder):
    """Tags the finished trajectories, so that one that is made again shows."""
    marked = set()
    for path in folder.glob("round_*/trajectories*.jsonl"):
        *whole, torn = path.read_text().split("\n")
        records = [json.loads(line) | {"extra": {"kept": True}} for line in whole]
        path.write_text("".join(json.dumps(record) + "\n" for record in records) + torn)
        marked |= {(record["round"], record["id"]) for record in records}
    return marked


def kill_and_resume(folder, ranks, phases, seed):
    """Returns what was killed when."""
    draw, marked, story = random.Random(seed), set(), []
    for phase in phases:
        reached, seconds = PHASES[phase]
        job = Job(folder, ranks)
        job.wait_for(reached)
        time.sleep(draw.uniform(0, seconds))
        members = job.members()
        role = draw.choice([role for role, found in members.items() if found])
        for victim in members[role] if role == "everything" else [draw.choice(members[role])]:
            with contextlib.suppress(psutil.NoSuchProcess):
                victim.kill()
        status, output = job.wait_until_gone(members["everything"])
        story.append(f"{ranks} rank(s), {phase}: killed {role}, status {status}")
        if role == "teacher" and status != 0:
            assert "The teacher" in output.partition("error:")[2], output
        marked |= mark_finished(folder)
    support.run(*support.small(folder), ranks=ranks)
    records = [t for path in folder.glob("round_*/*.jsonl") for t in support.lines(path)]
    assert {(t["round"], t["id"]) for t in records if t["extra"]} == marked
    return story


def assert_same_run(folder, reference):
    def steps(run):
        rows = support.lines(run / "metrics.jsonl")
        keys = ("round", "train/step", "train/loss", "train/learning_rate", "eval/test/pass@1")
        return [[row.get(key) for key in keys] for row in rows if "sync/gap" not in row]

    ours, theirs = support.weights(folder / "final"), support.weights(reference / "final")
    assert all(torch.equal(ours[name], theirs[name]) for name in theirs)
    assert steps(folder) == steps(reference)


def main(kills=10, seed=0):
    with tempfile.TemporaryDirectory() as scratch:
        for ranks in (1, 2):
            reference, folder = Path(scratch, f"unbroken{ranks}"), Path(scratch, f"killed{ranks}")
            support.run(*support.small(reference), ranks=ranks)
            chosen = random.Random(seed).sample(list(PHASES), kills)
            phases = [phase for phase in PHASES if phase in chosen]
            print("\n".join(kill_and_resume(folder, ranks, phases, seed + ranks)))
            assert_same_run(folder, reference)
            print(f"{ranks} rank(s): {kills} kills, the same weights bit for bit", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
