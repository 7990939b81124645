"""The teacher's process: `python -m motab_train.engines.teacher_server SOCKET`.

It reads one line from standard input, which says what to load, and dies when that pipe closes.
The kernel closes it however the trainer ends, so the teacher never outlives it.
"""

import asyncio
import ctypes
import os
import queue
import shutil
import signal
import sys
import threading
import traceback
from pathlib import Path
from typing import TYPE_CHECKING, Any

import msgspec

from motab_train.distributed.watchdog import TICK_SECONDS
from motab_train.engines import teacher_process
from motab_train.engines.arbiter import STUDENT, Arbiter
from motab_train.engines.backend import EngineSpec, Sampling
from motab_train.engines.environment import defer_garbage_collection, hide_cuda_media_packages
from motab_train.engines.reference import check_scorer

if TYPE_CHECKING:
    from motab_train.engines.engine import Engine

_PR_SET_PDEATHSIG = 1


async def _answer(engine: "Engine", arbiter: Arbiter, operation: str, args: list[Any]) -> Any:
    match operation:
        case "generate":
            return await engine.generate(args[0], msgspec.convert(args[1], Sampling))
        case "score":
            return await engine.score(*args)
        case "top_tokens":
            return await engine.top_tokens(*args)
        case "check":
            return await check_scorer(engine, *args)
        case "describe":
            return engine.context, engine.capacity, engine.scoring_backend
        case "sleep" | "wake":  # at level 1, since nothing could give it its weights again
            return engine.set_awake(operation == "wake")
        case "reset_cache":
            return engine.reset_prefix_cache()
        case "switch":
            return await arbiter.switch(*args)
    raise ValueError(f"unknown operation {operation}")


def _die() -> None:
    print("RuntimeError: one of its tensor-parallel workers has died", file=sys.stderr, flush=True)
    os._exit(1)


async def _serve(engine: "Engine", socket: Path) -> None:
    async def begin(kind: str) -> None:
        if engine.spec.sleeps_in_turns:
            engine.set_awake(kind != STUDENT)

    arbiter = Arbiter(begin)
    engine.before_step = arbiter.pause_teacher
    engine.on_worker_death(_die)

    async def reply(writer: asyncio.StreamWriter, number: int, *request: Any) -> None:
        try:
            teacher_process.send(writer, (number, None, await _answer(engine, arbiter, *request)))
        except Exception as error:
            traceback.print_exc()
            if str(error) == "Executor failed.":  # vLLM's words once a worker has died
                _die()
            teacher_process.send(writer, (number, f"{type(error).__name__}: {error}", None))

    async def connected(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        tasks: set[asyncio.Task[None]] = set()
        while message := await teacher_process.receive(reader):
            task = asyncio.create_task(reply(writer, *message))
            tasks.add(task)
            task.add_done_callback(tasks.discard)
        for task in tasks:
            task.cancel()

    # Ranks connect as soon as the file is there, so it must be listening by then.
    async with await asyncio.start_unix_server(connected, socket.with_name("new")):
        socket.with_name("new").rename(socket)
        while True:  # a step or a sleep that never ends stops this, and the trainer notices
            socket.with_name("pulse").touch()
            await asyncio.sleep(TICK_SECONDS / 2)


def _watch_trainer(lines: "queue.Queue[bytes]", socket: Path) -> None:
    with open(0, "rb", closefd=False) as lifeline:
        for line in lifeline:
            lines.put(line)
    shutil.rmtree(socket.parent, ignore_errors=True)
    os.killpg(0, signal.SIGKILL)  # with the tensor-parallel workers


def main() -> None:
    socket = Path(sys.argv[1])
    # A scheduler signals every process of a job. The trainer decides when the teacher stops.
    signal.signal(signal.SIGTERM, lambda *_: None)
    # Even a stopped teacher must see that its trainer has gone.
    ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGCONT)
    lines: queue.Queue[bytes] = queue.Queue()
    threading.Thread(target=_watch_trainer, args=(lines, socket), daemon=True).start()
    try:
        hide_cuda_media_packages()
        defer_garbage_collection()
        from motab_train.engines.engine import Engine  # slow, so it overlaps the trainer's start

        asyncio.run(_serve(Engine(msgspec.json.decode(lines.get(), type=EngineSpec)), socket))
    except BaseException:
        traceback.print_exc()
        sys.stderr.flush()
        os._exit(1)  # vLLM's exit handlers can wait for workers that are already gone


if __name__ == "__main__":
    main()
