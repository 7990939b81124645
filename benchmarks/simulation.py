"""The headline round on 8 x 80 GiB, simulated. No GPU runs, so every figure is an estimate.

The real method, writer, dispatcher, turns and arbiter drive stand-in engines.

usage: python -m benchmarks.simulation [--all] [--early] [key=value ...]
"""

import datetime
import random
import sys
import tempfile
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from unittest.mock import patch

from tqdm import tqdm

from benchmarks.stand_ins import Ranks, StandIn
from motab_train.chat import Bridge, ChatModel
from motab_train.config.recipe import load_recipe, with_values
from motab_train.data import Question
from motab_train.engines.arbiter import STUDENT, Arbiter
from motab_train.engines.backend import Generation, Sampling, Scores
from motab_train.grading.grader import Grader
from motab_train.methods import find_method
from motab_train.planning import Machine, Plan, make_plan
from motab_train.planning.timing import BACKTRACK_RATE, estimate, length_at, surveyed_turn_ends
from motab_train.store.trajectory import read_trajectories
from motab_train.synthesis import dispatch
from motab_train.synthesis.client import Model
from motab_train.synthesis.turns import Sharing, Turns
from motab_train.synthesis.writer import Assignment, Writer

NODE, TRAJECTORIES = Machine(8, 1, 80 * 2**30, cuda=True), 4000
SCALE = 16  # tokens that one id stands for, so that a round takes a minute to simulate
PROMPT, STEP = 9, 8  # ids


@dataclass(frozen=True)
class Case:
    """In ids, with the prompt."""

    number: int
    length: int  # where either model would stop
    breach: int | None


def cases(plan: Plan, count: int, early: bool, seed: int = 0) -> list[Case]:
    """A breach is as likely anywhere, or if `early`, half are in an answer's first eighth."""
    draw, drawn = random.Random(seed), []
    rate = plan.job.recipe.motab.target_backtrack_rate or BACKTRACK_RATE
    for number in range(count):
        length = max(2 * PROMPT, length_at(draw.random(), plan.max_length) // SCALE)
        at = PROMPT + int(draw.random() ** (3 if early else 1) * (length - PROMPT - 1))
        drawn.append(Case(number, length, at if draw.random() < rate else None))
    return drawn


class Scripted:
    """Implements `Backend`. It writes and scores what each prompt's case says."""

    def __init__(self, engine: StandIn, script: dict[tuple[int, ...], Case], end: int) -> None:
        self.engine, self.script, self.end = engine, script, end
        self.context, self.capacity = engine.context // SCALE, engine.capacity // SCALE

    async def generate(self, ids: Sequence[int], sampling: Sampling) -> Generation:
        case = self.script[tuple(ids[:PROMPT])]
        left = max(1, case.length - len(ids))
        new = ([ids[2]] * (left - 1) + [self.end])[: sampling.max_tokens]
        await self.engine.request(case.number, len(ids) * SCALE, len(new) * SCALE)
        return Generation(new, 0)

    async def score(
        self, ids: Sequence[int], offsets: Sequence[int], top_k: int, target_k: int = 0
    ) -> Scores:
        case = self.script[tuple(ids[:PROMPT])]
        await self.engine.request(case.number, len(ids) * SCALE, 0)
        logprobs = [-9.0 if end > (case.breach or len(ids)) else 0.0 for end in offsets[1:]]
        return Scores(logprobs, [0.0] * len(logprobs), 0)


def toy_chat(folder: Path) -> ChatModel:
    from transformers import Qwen3Config

    from motab_train.toy.tokenizer import build_tokenizer

    (tokenizer := build_tokenizer()).save_pretrained(folder)
    config = Qwen3Config(vocab_size=len(tokenizer), eos_token_id=tokenizer.eos_token_id)
    config.save_pretrained(folder)
    return ChatModel.load(str(folder), date=datetime.date.today())


class Node:
    def __init__(self, plan: Plan, chat: ChatModel, drawn: list[Case], survey: list[Case]) -> None:
        job, self.plan, self.chat = plan.job, plan, chat
        assert job.teacher and job.teachers_per_node == 1, "The simulation has one local teacher."
        self.students = [StandIn(job.student, 1, plan.student_kv_tokens) for _ in range(job.ranks)]
        self.teacher = StandIn(job.teacher, plan.teacher_tp, plan.teacher_kv_tokens)
        self.arbiter = Arbiter(self._begin)
        surveyed = [((c.breach or c.length) * SCALE, c.length * SCALE) for c in survey]
        self.turn_ends = surveyed_turn_ends(job, surveyed)
        texts = [f"{case.number:0{PROMPT - 2}}" for case in drawn]
        self.jobs = [Assignment(text, Question(text, text, None)) for text in texts]
        self.script = {tuple(chat.prompt(t).ids): c for t, c in zip(texts, drawn, strict=True)}
        scaled = {
            "max_length": plan.max_length // SCALE,
            "synthesis.first_window": max(1, job.recipe.synthesis.first_window // SCALE),
            "synthesis.max_step_tokens": STEP,
            "data.prompt": "{question}",
        }
        self.recipe = with_values(job.recipe, scaled)

    async def _begin(self, kind: str) -> None:
        if self.plan.job.swaps:
            await self.teacher.set_awake(kind != STUDENT)

    def write(self, path: Path, grader: Grader) -> float:
        """Returns the simulated seconds."""
        job, ids = self.plan.job, [job.id for job in self.jobs]
        ranks = [self._rank(engine, grader) for engine in self.students]
        if not (job.swaps or job.teacher_gpus):
            self.teacher.before_step = self.arbiter.pause_teacher
        self.teacher.backlog = lambda: any(turns.budget.queued("teacher") for turns, _ in ranks)

        def run(world: Ranks.World) -> None:
            turns, write = ranks[world.rank]
            most = self.recipe.synthesis.max_in_flight
            hooks = {"finish": turns.close, "vacancy": turns.vacancy}
            dispatch.run_jobs(world, world, path, ids, write, most, "Simulating", **hooks)

        # A tick only serves the progress bar and a stop.
        with patch.multiple(dispatch, TICK_SECONDS=60, progress=lambda *_: tqdm(disable=True)):
            return Ranks(job.ranks).run(run)

    def _rank(self, engine: StandIn, grader: Grader) -> tuple[Turns, Callable[[int], Awaitable]]:
        job, chat, recipe = self.plan.job, self.chat, self.recipe
        own, judge = (Scripted(e, self.script, chat.end_of_turn) for e in (engine, self.teacher))
        switch = partial(self.arbiter.switch, engine)
        turns = Turns(
            {"student": own.capacity, "teacher": judge.capacity // job.ranks},
            None if job.teacher_gpus else Sharing(switch, engine.set_awake if job.swaps else None),
            self.turn_ends,
        )
        if not (job.swaps or job.teacher_gpus):
            engine.before_step = turns.pause_student
        engine.backlog = lambda: turns.budget.queued("student") > 0
        student = Model.of("student", turns.backend("student", own), chat, recipe)
        teacher = Model.of("teacher", turns.backend("teacher", judge), chat, recipe)
        student, method = replace(student, writes_ahead=job.swaps), find_method(recipe.method)
        writer = Writer(recipe, method, 1, student, teacher, Bridge(chat, chat), grader)

        async def write(index: int) -> bytes:
            with turns.trajectory():
                return await writer(self.jobs[index])

        return turns, write

    def floor(self, path: Path) -> float:
        """All GPUs reading the KV caches for the tokens that are kept, and scoring them once."""
        student, teacher = (
            StandIn(e.model, NODE.ranks, 0) for e in (self.students[0], self.teacher)
        )
        seconds = 0.0
        for sample in read_trajectories(path):
            read = sample.steps[-1].end * SCALE
            seconds += student.reading_seconds((read**2 - (PROMPT * SCALE) ** 2) / 2)
            seconds += teacher.prefill_seconds(0, read)
            if sample.backtrack:
                start = sample.steps[sample.backtrack - 1].start * SCALE
                end = min(start + sample.tokens["teacher_generated"] * SCALE, self.plan.max_length)
                seconds += teacher.reading_seconds((end**2 - start**2) / 2)
        return seconds


def simulate(
    overrides: list[str], count: int = TRAJECTORIES, early: bool = False
) -> dict[str, float]:
    plan = make_plan(load_recipe("qwen3_4b_limo", overrides), NODE)
    motab = plan.job.recipe.motab  # a round with a target rate has had a survey, of other answers
    survey = cases(plan, motab.calibration_samples * motab.calibrates, early, 1)
    with tempfile.TemporaryDirectory() as folder, Grader() as grader:
        node = Node(plan, toy_chat(Path(folder, "model")), cases(plan, count, early), survey)
        seconds = node.write(path := Path(folder, "trajectories.jsonl"), grader)
        floor = node.floor(path)
    planned = estimate(plan.job, count, plan.student_kv_tokens, plan.teacher_kv_tokens)[0]
    synthesis = sum(t for phase, t in planned.items() if phase not in ("calibration", "training"))
    result = {
        "hours": seconds / 3600,
        "over the floor": seconds / floor,
        "plan over simulation": synthesis / seconds,
    }
    for role, engines in (("student", node.students), ("teacher", [node.teacher])):
        pressed = sum(engine.pressed for engine in engines)
        result[f"{role} fill"] = sum(engine.filled for engine in engines) / max(pressed, 1e-9)
        result[f"{role} preemptions"] = sum(engine.preemptions for engine in engines)
        for part in node.teacher.seconds:
            result[f"{role} {part} h"] = sum(e.seconds[part] for e in engines) / len(engines) / 3600
    return result


if __name__ == "__main__":
    runs = {"as planned": []}
    if "--all" in sys.argv:
        runs["teacher.gpus=4"] = ["teacher.gpus=4"]
        runs["both awake"] = ["synthesis.sleep_between_turns=false", "train.offload=none"]
    for name, own in runs.items():
        changes = [argument for argument in sys.argv[1:] if "=" in argument]
        figures = simulate([*changes, *own], early="--early" in sys.argv)
        print(f"{name}: " + ", ".join(f"{k} {v:,.2f}" for k, v in figures.items()), flush=True)
