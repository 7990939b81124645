"""No wait is without an end, and no slow process is taken for a dead one."""

import asyncio
import signal
import subprocess
import sys
import time
from contextlib import closing

import psutil
import pytest

import kills
import support
from motab_train.distributed import stopping, watchdog
from motab_train.engines.backend import Sampling
from motab_train.engines.teacher_process import TeacherClient, TeacherProcess
from motab_train.errors import RunError, UserError
from motab_train.utils import machine

pytestmark = pytest.mark.slow


def start(*words, launcher=(), **env):
    return psutil.Popen(
        [sys.executable, *launcher, "-m", "waiting_programs", *words],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        env=support.environment(**env),
    )


def finish(program, line=""):
    family = [program, *program.children(recursive=True)]
    try:
        output = program.communicate(line, timeout=120)[0]
    finally:
        kills.assert_gone(family, seconds=5)
    return program.returncode, output


def test_the_watchdog_survives_a_collection_while_it_reads_the_stack():
    assert finish(start("returning_while_its_stack_is_read")) == (0, "True True\n")


@pytest.mark.parametrize(
    ("signals", "allowed", "message"), [(1, "2", "while still busy"), (2, "600", "second signal")]
)
def test_signals_end_a_process_that_is_stuck_in_native_code(signals, allowed, message):
    program = start("stuck_with_a_stopped_child", TORCH_ELASTIC_SHUTDOWN_TIMEOUT=allowed)
    assert program.stdout.readline() == "ready\n"
    [child] = program.children()
    for _ in range(signals):
        time.sleep(1.5)
        program.terminate()
    status, output = finish(program)
    assert status == 143 and message in output and "drafts saved" in output
    kills.assert_gone([child], seconds=5)


def test_a_launchers_copy_of_a_signal_is_no_second_one_and_a_late_one_is_not_lost():
    program = start("signalled_twice_at_once_after_the_last_safe_point")
    assert finish(program) == (0, "interrupted; still requested: False\n")


def test_a_rank_may_be_slow_or_suspended_but_not_stuck():
    program = start("slow_then_suspended_then_stuck", MOTAB_STALL_SECONDS="2")
    assert program.stdout.readline() == "ready\n"
    program.suspend()
    time.sleep(3)
    program.resume()
    time.sleep(0.3)
    status, output = finish(program, "\n")
    assert status == 1 and output.startswith("continued\nRank 0 made no progress for 2 s")


@pytest.mark.parametrize(
    ("parent", "fault", "message"),
    [
        ([], "frozen", "Rank 1 was stopped and not continued"),
        pytest.param(["in_a_child"], "frozen", "Rank 1 was stopped", marks=pytest.mark.long),
        pytest.param([], "stuck", "made no progress for 3 s", marks=pytest.mark.long),
    ],
)
def test_a_collective_waits_for_a_slow_rank_only(parent, fault, message):
    launcher = ("-m", "torch.distributed.run", "--standalone", "--nproc-per-node=2")
    launcher += ("--local-addr=127.0.0.1",)
    program = start(
        *parent, "ranks_with_one_slow_and_then", fault, launcher=launcher, MOTAB_STALL_SECONDS="3"
    )
    status, output = finish(program)
    assert status == 1 and output.count("has waited") == 2 and message in output, output


def test_a_teacher_may_be_slow_but_not_frozen(tmp_path, monkeypatch):
    monkeypatch.setenv(watchdog.SETTING, "30")
    monkeypatch.setattr(stopping, "_reason", None)
    teacher = TeacherProcess(
        tmp_path / "teacher.log", None, lambda c: stopping.request(RunError(c))
    )
    process = psutil.Process(teacher.process.pid)

    async def ask():
        client = TeacherClient(teacher.wait_for_socket(), teacher.log, teacher.await_cause)
        await client.connect()
        slow = asyncio.create_task(client.generate([1, 2], Sampling(400)))
        for _ in range(3):  # 4.5 s in all, where one stop may last 3 s
            process.suspend()
            await asyncio.sleep(1.5)
            process.resume()
            await client.wake()  # any call shows that it runs again
            await asyncio.sleep(0.3)
        assert len((await slow).ids) == 400
        await client.reset_cache()
        process.suspend()
        with pytest.raises(RunError, match=r"stopped and not continued\. Its log is .*teacher.log"):
            await asyncio.wait_for(client.sleep(), 60)
        await client.close()

    with closing(teacher):
        teacher.load(support.spec(support.tiny_qwen(tmp_path / "model")))
        asyncio.run(ask())
        kills.assert_gone([process], seconds=5)


def test_a_frozen_teacher_does_not_outlive_a_killed_rank(tmp_path):
    code = (
        "import pathlib, sys; from motab_train.engines.teacher_process import TeacherProcess;"
        "print(TeacherProcess(pathlib.Path(sys.argv[1])).process.pid, flush=True); input()"
    )
    command = [sys.executable, "-c", code, tmp_path / "teacher.log"]
    pipes = dict(stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    with subprocess.Popen(command, env=support.environment(), **pipes) as rank:
        teacher = psutil.Process(int(rank.stdout.readline()))
        while not any("libtorch" in part.path for part in teacher.memory_maps()):
            time.sleep(0.1)
        teacher.send_signal(signal.SIGSTOP)
        rank.kill()
    kills.assert_gone([teacher], seconds=30)


def test_a_real_failure_to_allocate_names_the_trainers_keys():
    import torch

    from motab_train.training import packing

    class Lengths(list):
        def __len__(self):
            return len(torch.empty(2**60, dtype=torch.uint8))

    with pytest.raises(RuntimeError) as failure:
        packing.best_fit(Lengths(), 8)
    assert "train.micro_batch_size" in machine.advice_for(failure.value)
    assert machine.advice("teacher", "ValueError: no such model") == ""


@pytest.mark.parametrize("text", ["soon", "0", "nan"])
def test_a_deadline_that_is_no_time_is_refused(monkeypatch, text):
    monkeypatch.setenv(watchdog.SETTING, text)
    with pytest.raises(UserError, match=watchdog.SETTING):
        watchdog.stall_seconds()
