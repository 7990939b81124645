"""Turns and room, with stand-in engines on a simulated clock. Real runs are in tests/run."""

import asyncio
import json
import random
from collections import Counter
from dataclasses import replace
from functools import partial

import pytest
from hypothesis import given
from hypothesis import strategies as st

import support
from benchmarks.simulation import simulate
from benchmarks.stand_ins import Ranks, SimulatedLoop
from motab_train.config.recipe import from_overrides
from motab_train.engines.arbiter import STUDENT, Arbiter
from motab_train.engines.backend import Generation, Sampling, Scores
from motab_train.errors import RunError
from motab_train.synthesis.client import Model, ModelClient
from motab_train.synthesis.dispatch import run_jobs
from motab_train.synthesis.student import StudentView
from motab_train.synthesis.turns import Sharing, Turns


class Watched:
    """Fails if it works asleep, or while an engine of the other role does."""

    context, capacity = 100, 100

    def __init__(self, role, node):
        self.role, self.node, self.awake = role, node, True
        self.before_step = None

    async def work(self, kind, steps):
        self.node.log.append(kind)
        for _ in range(steps):
            while await self.before_step():
                pass
            assert self.awake and all(role == self.role for role in self.node.working)
            self.node.working.append(self.role)
            self.node.most = max(self.node.most, len(self.node.working))
            await asyncio.sleep(1)
            self.node.working.remove(self.role)
        self.node.done.append((kind, steps))

    async def generate(self, ids, sampling):
        await self.work(self.role, sampling.max_tokens)
        return Generation([0] * sampling.max_tokens, 0)

    async def score(self, ids, offsets, top_k, target_k=0):
        await self.work("scoring", 1)
        return Scores([], [], 0)

    async def set_awake(self, awake):
        others = self.node.students if self.role == "teacher" else [self.node.teacher]
        assert not (awake and any(other.awake for other in others))
        assert awake or self.role != "teacher" or "teacher" not in self.node.working
        self.awake = awake


class Node:
    def __init__(self, ranks, swaps, capacity=100):
        self.working, self.log, self.most, self.swaps, self.capacity = [], [], 0, swaps, capacity
        self.done, self.teacher = [], Watched("teacher", self)
        self.students = [Watched("student", self) for _ in range(ranks)]

    def run(self, jobs):
        """`jobs` has a list of trajectories for each rank, each a list of requests."""

        async def begin(kind):
            while self.working:  # a real step blocks its process, and so the change of turn
                await asyncio.sleep(0.1)
            if self.swaps:
                await self.teacher.set_awake(kind != STUDENT)

        async def rank(engine, trajectories):
            sharing = Sharing(partial(arbiter.switch, engine), self.swaps and engine.set_awake)
            turns = Turns(dict.fromkeys(("student", "teacher"), self.capacity), sharing)
            engine.before_step = turns.pause_student
            student, teacher = (
                turns.backend("student", engine),
                turns.backend("teacher", self.teacher),
            )

            async def trajectory(requests):
                with turns.trajectory():
                    for kind, length in requests:
                        ids = [0] * length
                        if kind == "both":
                            await asyncio.gather(
                                student.score(ids, [], 1), teacher.score(ids, [], 1)
                            )
                        elif kind == "scoring":
                            await teacher.score(ids, [], 1)
                        else:
                            model = student if kind == "student" else teacher
                            await model.generate(ids, Sampling(1 + length % 9))

            try:
                await asyncio.gather(*map(trajectory, trajectories))
            finally:
                await turns.close()
            assert not any(turns.budget.held.values())

        async def everything():
            await asyncio.gather(*map(rank, self.students, jobs))

        for student in self.students:
            student.awake = not self.swaps
        arbiter = Arbiter(begin)
        self.teacher.before_step = arbiter.pause_teacher
        with asyncio.Runner(loop_factory=SimulatedLoop) as runner:
            runner.run(everything())
        return self


REQUEST = st.tuples(st.sampled_from(["student", "scoring", "teacher", "both"]), st.integers(1, 120))


@given(
    st.lists(st.lists(st.lists(REQUEST, max_size=5), max_size=6), min_size=1, max_size=3),
    st.booleans(),
)
def test_any_requests_finish_and_the_two_engines_never_work_at_once(jobs, swaps):
    requests = [kind for rank in jobs for trajectory in rank for kind, _ in trajectory]
    assert len(Node(len(jobs), swaps).run(jobs).log) == len(requests) + requests.count("both")


def test_a_newcomer_goes_on_when_the_corrections_end_in_a_scoring_turn():
    async def begin(kind):
        pass

    async def wave():
        turns = Turns({"student": 99, "teacher": 99}, Sharing(partial(Arbiter(begin).switch, 0)))
        turns._crowded = lambda: crowded

        async def trajectory(delay, role, writes, seconds):
            await asyncio.sleep(delay)
            with turns.trajectory():
                async with turns.request(role, writes, 1):
                    await asyncio.sleep(seconds)
            return turns.kind

        crowded = True
        corrections = [("teacher", True, 6)] * 3
        jobs = [*((0, *c) for c in corrections), (1, "teacher", False, 9), (4, "student", True, 1)]
        tasks = [asyncio.create_task(trajectory(*job)) for job in jobs]
        await asyncio.sleep(3)
        crowded = False
        kinds = await asyncio.gather(*tasks)
        await turns.close()
        return kinds

    with asyncio.Runner(loop_factory=SimulatedLoop) as runner:
        assert runner.run(wave()) == ["scoring"] * 4 + ["student"]


def test_corrections_wait_for_the_whole_wave_on_every_rank():
    early, late = ([("student", 3), ("scoring", 3)] * n + [("teacher", 3)] for n in (1, 3))
    node = Node(2, swaps=False).run([[early, early], [early, late]])
    assert node.log[-4:] == ["teacher"] * 4 == [kind for kind in node.log if kind == "teacher"]


@pytest.mark.parametrize(("length", "at_once"), [(10, 9), (30, 3), (500, 1)])
def test_trajectories_are_admitted_by_the_tokens_that_they_hold(length, at_once):
    assert Node(1, swaps=False).run([[[("scoring", length)]] * 20]).most == at_once


@pytest.mark.parametrize(("capacity", "first"), [(1000, "student"), (60, "scoring")])
def test_a_long_request_holds_the_turn_unless_work_waits_for_room(capacity, first):
    long, short = [("student", 17)], [("student", 18), ("scoring", 18)]  # 9 steps, and 1
    done = Node(1, swaps=False, capacity=capacity).run([[long, *[short] * 8]]).done
    assert next(kind for kind, steps in done if steps == 9 or kind == "scoring") == first


@pytest.mark.slow
def test_real_engines_that_are_paused_write_the_same(toy_student, toy_teacher, monkeypatch):
    monkeypatch.setattr("motab_train.synthesis.turns._TURN_SECONDS", 0.01)
    engines = {"student": support.engine(toy_student), "teacher": support.engine(toy_teacher)}
    prompts = [support.chat(toy_student).prompt(q.question).ids for q in support.toy_questions(8)]
    pauses = Counter()

    async def write(ids, backends):
        first = 3 + prompts.index(ids) % 3 * 20
        for role, tokens in [("student", first), ("teacher", 50 - first), ("student", 5)]:
            ids = [*ids, *(await backends[role].generate(ids, Sampling(tokens))).ids]
        return ids

    async def in_turns():
        arbiter = Arbiter(lambda kind: asyncio.sleep(0))
        turns = Turns(dict.fromkeys(engines, 150), Sharing(partial(arbiter.switch, 0)))

        async def counted(role, pause):
            pauses[role] += (waited := await pause())
            return waited

        for role, pause in [("student", turns.pause_student), ("teacher", arbiter.pause_teacher)]:
            monkeypatch.setattr(engines[role], "before_step", partial(counted, role, pause))

        async def trajectory(ids):
            with turns.trajectory():
                return await write(ids, {r: turns.backend(r, e) for r, e in engines.items()})

        try:
            return await asyncio.gather(*map(trajectory, prompts))
        finally:
            await turns.close()

    alone = support.together([write(ids, engines) for ids in prompts])
    assert asyncio.run(in_turns()) == alone
    assert pauses["student"] and pauses["teacher"]


def swapping(turn_ends=None):
    """A rank that always gets the turn that it asks for."""

    async def switch(wants, yields):
        return wants[0] if wants else None

    sharing = Sharing(switch, lambda awake: asyncio.sleep(0))
    return Turns({"student": 100, "teacher": 100}, sharing, turn_ends)


def test_a_rank_with_a_full_cache_leaves_jobs_to_a_faster_one(tmp_path, monkeypatch):
    monkeypatch.setattr("motab_train.synthesis.dispatch.TICK_SECONDS", 60)
    ids, path = [str(n) for n in range(400)], tmp_path / "out.jsonl"

    def rank(world):
        turns = swapping()

        async def job(index):
            with turns.trajectory():
                async with turns.request("student", True, 18):  # five fit
                    await asyncio.sleep((1, 1.5)[world.rank])
            return json.dumps({"id": ids[index], "rank": world.rank}).encode()

        run_jobs(world, world, path, ids, job, 999, "", None, turns.close, turns.vacancy)

    seconds = Ranks(2).run(rank)
    fast = sum(line["rank"] == 0 for line in support.lines(path))
    assert fast == pytest.approx(400 * 1.5 / 2.5, abs=8)
    assert seconds < 200 / 5 * 1.5  # which equal shares would take


def test_where_turns_end_changes_how_far_the_student_writes_but_not_what(toy_student):
    recipe = from_overrides(
        ["max_length=500", "synthesis.first_window=2", "synthesis.max_step_tokens=5"]
    )

    class Seeded:
        context = capacity = 500

        async def generate(self, ids, sampling):
            draw = random.Random(sampling.seed)
            return Generation(draw.choices(range(64, 90), k=sampling.max_tokens), 0)

    async def read(ahead, ends):
        turns, tokens, chat = swapping(ends), Counter(), support.chat(toy_student)
        model = Model.of("student", turns.backend("student", Seeded()), chat, recipe)
        voice = ModelClient(replace(model, writes_ahead=ahead), chat.prompt("Q"), "seed", tokens)
        student, steps, written = StudentView(voice, recipe), [], set()
        with turns.trajectory():
            async for window in student.windows():
                steps += window.steps
                written.add(tokens["student_generated"] / student.max_response)
                assert not ahead or len(window.ids) < 16 * 2 + 5
        await turns.close()
        return steps, sorted(written)

    plain, _ = asyncio.run(read(False, None))
    assert asyncio.run(read(True, ())) == (plain, [1])
    steps, (first, second, last) = asyncio.run(read(True, (0.1, 0.5)))
    assert steps == plain and 0.09 < first < 0.125 and 0.49 < second < 0.625 and last == 1


def test_a_failed_change_of_turn_reaches_every_request():
    async def refuse(awake):
        if awake:
            raise RunError("out of memory")

    node = Node(1, swaps=True)
    node.students[0].set_awake = refuse
    with pytest.raises(RunError, match="out of memory"):
        node.run([[[("student", 1)]] * 3])


def test_a_teacher_that_cannot_wake_fails_every_waiting_rank():
    async def begin(kind):
        if kind != STUDENT:
            raise RunError("out of memory")

    async def two_ranks():
        arbiter = Arbiter(begin)
        await arbiter.switch(0, [STUDENT])
        waits = (arbiter.switch(rank, ["teacher"]) for rank in (1, 0))
        return await asyncio.gather(*waits, return_exceptions=True)

    with asyncio.Runner(loop_factory=SimulatedLoop) as runner:
        assert list(map(str, runner.run(two_ranks()))) == ["out of memory"] * 2


@pytest.mark.long
@pytest.mark.parametrize("changes", [[], ["teacher.gpus=4"]])
def test_the_plans_time_agrees_with_the_simulation(changes):
    assert simulate(changes)["plan over simulation"] == pytest.approx(1, abs=0.2)
