"""The teacher's process: `python -m motab_train.engines.teacher_server SOCKET`.

It reads one line from standard input, which says what to load, and dies when that pipe closes.
The kernel closes it however the trainer ends, so the teacher never outlives it. It must watch that
pipe during the slow import of vLLM too, so nothing slow is imported at the top.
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
from typing import TYPE_CHECKING, NoReturn

import msgspec

from motab_train.distributed.watchdog import TICK_SECONDS
from motab_train.engines import calls
from motab_train.engines.arbiter import STUDENT, Arbiter
from motab_train.engines.backend import EngineSpec
from motab_train.engines.environment import defer_garbage_collection, hide_cuda_media_packages
from motab_train.engines.reference import check_scorer

if TYPE_CHECKING:
    from motab_train.engines.engine import Engine

_PR_SET_PDEATHSIG = 1
_NUMBERED = msgspec.msgpack.Decoder(tuple[int, msgspec.Raw])
_CALL = msgspec.msgpack.Decoder(calls.Call | calls.Control)


class _Server:
    """Answers the ranks' calls, and decides whose turn it is on the devices."""

    def __init__(self, engine: "Engine") -> None:
        self._engine = engine
        self._arbiter = Arbiter(self._begin_turn)
        engine.before_step = self._arbiter.pause_teacher
        engine.on_worker_death(_die_with_worker)

    async def listen(self, socket: Path) -> None:
        # Ranks connect as soon as the file is there, so it must be listening by then.
        unannounced = socket.with_name("new")
        async with await asyncio.start_unix_server(self._serve_rank, unannounced):
            unannounced.rename(socket)
            while True:  # a step or a sleep that never ends stops this, and the trainer notices
                socket.with_name("pulse").touch()
                await asyncio.sleep(TICK_SECONDS / 2)

    async def _serve_rank(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        tasks: set[asyncio.Task[None]] = set()
        while message := await calls.read_frame(reader):
            number, call = _NUMBERED.decode(message)
            task = asyncio.create_task(self._reply(writer, number, call))
            tasks.add(task)
            task.add_done_callback(tasks.discard)
        for task in tasks:
            task.cancel()

    async def _reply(self, writer: asyncio.StreamWriter, number: int, call: msgspec.Raw) -> None:
        try:
            result = await self._answer(_CALL.decode(call))
            writer.write(calls.result_frame(number, result))
        except Exception as error:
            traceback.print_exc()
            if str(error) == "Executor failed.":  # vLLM's words once a worker has died
                _die_with_worker()
            writer.write(calls.error_frame(number, error))

    async def _answer(self, call: calls.Call | calls.Control) -> object:
        engine = self._engine
        match call:
            case calls.Describe():
                return calls.Loaded(engine.context, engine.capacity, engine.scoring_backend)
            case calls.Check(ids):
                return await check_scorer(engine, ids)
            case calls.SetAwake(awake):
                engine.set_awake(awake)
                return None
            case calls.ResetCache():
                engine.reset_prefix_cache()
                return None
            case calls.Switch(rank, wants, yields):
                return calls.Turn(await self._arbiter.switch(rank, wants, yields))
            case _:
                return await calls.answer(engine, call)

    async def _begin_turn(self, kind: str) -> None:
        if self._engine.spec.sleeps_in_turns:
            self._engine.set_awake(kind != STUDENT)


def _die_with_worker() -> NoReturn:
    print("RuntimeError: one of its tensor-parallel workers has died", file=sys.stderr, flush=True)
    os._exit(1)


def _watch_trainer(lines: queue.Queue[bytes], socket: Path) -> None:
    with open(0, "rb", closefd=False) as from_trainer:
        for line in from_trainer:
            lines.put(line)
    shutil.rmtree(socket.parent, ignore_errors=True)
    os.killpg(0, signal.SIGKILL)  # with the tensor-parallel workers


def _main() -> None:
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

        spec = msgspec.json.decode(lines.get(), type=EngineSpec)
        asyncio.run(_Server(Engine(spec)).listen(socket))
    except BaseException:
        traceback.print_exc()
        sys.stderr.flush()
        os._exit(1)  # vLLM's exit handlers can wait for workers that are already gone


if __name__ == "__main__":
    _main()
