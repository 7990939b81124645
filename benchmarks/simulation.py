"""The headline round on 8 x 80 GiB, simulated. No GPU runs, so every figure is an estimate.

The real `Turns`, `Room` and `Arbiter` drive stand-in engines, with MOTAB's pattern of requests.

usage: python -m benchmarks.simulation [--all] [key=value ...]
"""

import asyncio
import random
import sys
from collections import deque
from dataclasses import dataclass
from functools import partial

from benchmarks.stand_ins import SimulatedLoop, StandIn, Text
from motab_train.config.recipe import load_recipe
from motab_train.engines.arbiter import STUDENT, Arbiter
from motab_train.engines.backend import Backend, Sampling
from motab_train.planning import Machine, Plan, make_plan
from motab_train.planning.timing import estimate
from motab_train.planning.workload import BACKTRACK_RATE, length_at, turn_end
from motab_train.synthesis.dispatch import Admission
from motab_train.synthesis.turns import Sharing, Turns

NODE, TRAJECTORIES, PROMPT = Machine(8, 1, 80 * 2**30, cuda=True), 4000, 150


@dataclass(frozen=True)
class Case:
    number: int
    length: int  # where either model would stop
    breach: int | None

    @property
    def read(self) -> int:
        return self.breach or self.length


def cases(plan: Plan, count: int) -> list[Case]:
    draw, drawn = random.Random(0), []
    rate = plan.job.recipe.motab.target_backtrack_rate or BACKTRACK_RATE
    for number in range(count):
        length = max(2 * PROMPT, length_at(draw.random(), plan.max_length))
        breach = draw.randrange(PROMPT + 1, length) if draw.random() < rate else None
        drawn.append(Case(number, length, breach))
    return drawn


async def motab(case: Case, student: Backend, teacher: Backend, plan: Plan) -> None:
    settings, written, ahead = plan.job.recipe.synthesis, PROMPT, deque()
    room = plan.max_length - PROMPT
    while True:
        enough = PROMPT + turn_end(written - PROMPT, room) if plan.job.swaps else written + 1
        while written < min(enough, case.length):
            size = max(settings.first_window, int(settings.window_growth * (written - PROMPT)))
            text = Text(case.number, written, case.length)
            written += len((await student.generate(text, Sampling(size))).ids)
            ahead.append(written)
        while ahead:
            await teacher.score(Text(case.number, scored := ahead.popleft()), [], 20)
            if scored < case.read:
                continue
            if case.breach:
                text = Text(case.number, case.breach, case.length)
                await teacher.generate(text, Sampling(plan.max_length - case.breach))
            return


class Node:
    def __init__(self, plan: Plan, count: int) -> None:
        job, self.plan = plan.job, plan
        self.cases = cases(plan, count)
        self.todo = deque(self.cases)
        self.students = [StandIn(job.student, 1, plan.student_kv_tokens) for _ in range(job.ranks)]
        self.teacher = StandIn(job.teacher, plan.teacher_tp, plan.teacher_kv_tokens)
        self.at_once = min(job.recipe.synthesis.max_in_flight, -(-count // job.ranks))

    def floor(self) -> float:
        """Reading the KV caches for the tokens that are kept, and scoring them once."""
        student, teacher = self.students[0], self.teacher
        return sum(
            student.reading_seconds((c.read**2 - PROMPT**2) / 2) / len(self.students)
            + teacher.prefill_seconds(0, c.read)
            + teacher.reading_seconds((c.length**2 - c.read**2) / 2)
            for c in self.cases
        )

    async def in_turns(self) -> None:
        job, rooms = self.plan.job, []
        paused = not (job.swaps or job.teacher_gpus)

        async def begin(kind: str) -> None:
            if job.swaps:
                await self.teacher.set_awake(kind != STUDENT)

        async def rank(engine: StandIn) -> None:
            sharing = Sharing(
                partial(arbiter.switch, engine), engine.set_awake if job.swaps else None
            )
            share = self.teacher.capacity // job.ranks
            turns = Turns(
                {"student": engine.capacity, "teacher": share},
                None if job.teacher_gpus else sharing,
            )
            rooms.append(turns.room)
            engine.before_step = turns.pause_student if paused else None
            engine.backlog = lambda: turns.room.queued("student") > 0
            both = turns.backend("student", engine), turns.backend("teacher", self.teacher)

            async def slot() -> None:
                while self.todo:
                    with turns.trajectory():
                        await motab(self.todo.popleft(), *both, self.plan)

            await asyncio.gather(*(slot() for _ in range(self.at_once)))
            await turns.close()

        arbiter = Arbiter(begin)
        self.teacher.before_step = arbiter.pause_teacher if paused else None
        self.teacher.backlog = lambda: any(room.queued("teacher") for room in rooms)
        await asyncio.gather(*map(rank, self.students))

    async def time_sliced(self) -> None:
        """Admission by max_length, and an engine at half speed while the other works too."""
        share = self.teacher.capacity // len(self.students)

        async def rank(engine: StandIn) -> None:
            engine.slowdown, engine.backlog = lambda: 1 + self.teacher.busy, lambda: bool(self.todo)
            admission = Admission(min(engine.capacity, share), self.plan.max_length, self.at_once)
            running: dict[asyncio.Task, Case] = {}
            while self.todo or running:
                while self.todo and admission.admits(len(running)):
                    case = self.todo.popleft()
                    running[asyncio.create_task(motab(case, engine, self.teacher, self.plan))] = (
                        case
                    )
                for task in (await asyncio.wait(running, return_when=asyncio.FIRST_COMPLETED))[0]:
                    task.result()
                    admission.record(running.pop(task).length)

        self.teacher.slowdown = lambda: 1 + any(student.busy for student in self.students)
        self.teacher.backlog = lambda: bool(self.todo)
        await asyncio.gather(*map(rank, self.students))


def simulate(
    overrides: list[str], count: int = TRAJECTORIES, sliced: bool = False
) -> dict[str, float]:
    plan = make_plan(load_recipe("qwen3_4b_limo", overrides), NODE)
    node = Node(plan, count)
    with asyncio.Runner(loop_factory=SimulatedLoop) as runner:
        runner.run(node.time_sliced() if sliced else node.in_turns())
        seconds = runner.get_loop().time()
    planned = estimate(plan.job, count, plan.student_kv_tokens, plan.teacher_kv_tokens)[0]
    result = {
        "hours": seconds / 3600,
        "over the floor": seconds / node.floor(),
        "plan over simulation": sum(
            t for p, t in planned.items() if p not in ("calibration", "training")
        )
        / seconds,
    }
    for role, engines in (("student", node.students), ("teacher", [node.teacher])):
        pressed = sum(engine.pressed for engine in engines)
        result[f"{role} fill"] = sum(engine.filled for engine in engines) / max(pressed, 1e-9)
        result[f"{role} preemptions"] = sum(engine.preemptions for engine in engines)
        for part in node.teacher.seconds:
            result[f"{role} {part} h"] = sum(e.seconds[part] for e in engines) / len(engines) / 3600
    return result


if __name__ == "__main__":
    changes = [argument for argument in sys.argv[1:] if "=" in argument]
    awake = [*changes, "synthesis.sleep_between_turns=false", "train.offload=none"]
    runs = {"as planned": partial(simulate, changes)}
    if "--all" in sys.argv:
        runs["teacher.gpus=4"] = partial(simulate, [*changes, "teacher.gpus=4"])
        runs["turns, both awake"] = partial(simulate, awake)
        runs["time-sliced, admitted by max_length"] = partial(simulate, awake, sliced=True)
    for name, run in runs.items():
        print(f"{name}: " + ", ".join(f"{k} {v:,.2f}" for k, v in run().items()), flush=True)
