"""Small real processes that wait, stick or crawl under the run's own deadlines.

usage: python -m waiting_programs NAME
"""

import ctypes
import gc
import os
import signal
import subprocess
import sys
import threading
import time

from motab_train.distributed import stopping, watchdog
from motab_train.distributed.watchdog import Watchdog, _main_thread_files
from motab_train.errors import Interrupted


def say(*words):
    print(*words, flush=True)


def block():
    """Native code that no signal interrupts, like a collective."""
    libc, mutex = ctypes.CDLL(None), ctypes.create_string_buffer(64)
    for _ in range(2):
        libc.pthread_mutex_lock(mutex)


def crawl():
    end = time.monotonic() + 2 * watchdog.stall_seconds()
    while time.monotonic() < end:
        time.sleep(0.05)


def stuck_with_a_stopped_child():
    subprocess.Popen(["sleep", "600"], start_new_session=True).send_signal(signal.SIGSTOP)
    with stopping.saving_on_signals(), stopping.keeping(lambda: say("drafts saved")):
        say("ready")
        block()


def signalled_twice_at_once_after_the_last_safe_point():
    with stopping.saving_on_signals():
        pass
    try:
        with stopping.saving_on_signals(), stopping.saving_on_signals():
            for _ in range(2):
                os.kill(os.getpid(), signal.SIGTERM)
                time.sleep(0.05)
    except Interrupted:
        say("interrupted; still requested:", stopping.is_requested())


def slow_then_suspended_then_stuck():
    def load(held):
        for _ in range(int(2 * watchdog.stall_seconds() / 0.25)):
            held.append(b"x" * 20 * 2**20)
            time.sleep(0.25)

    with Watchdog().watching():
        crawl()
        loader = threading.Thread(target=load, args=([],))
        loader.start()
        loader.join()  # the main thread runs no Python meanwhile
        say("ready")
        sys.stdin.readline()
        say("continued")
        block()


def ranks_with_one_slow_and_then(fault):
    import torch

    from motab_train.distributed.world import World

    world = World()
    with world.watching_peers():
        if world.rank == 1:
            crawl()
        torch.distributed.all_reduce(torch.zeros(1))  # the trainer's group, not World's own
    with world.watching_peers(), stopping.saving_on_signals():
        say(f"rank {world.rank} has waited")
        if world.rank == 1:
            if fault == "frozen":
                os.kill(os.getpid(), signal.SIGSTOP)
            else:
                block()
        torch.distributed.all_reduce(torch.zeros(1))


def returning_while_its_stack_is_read():
    """A collection is due in the middle of the reading, and would let the main thread return."""
    deep, leave = threading.Event(), threading.Event()

    class Garbage:
        def __del__(self):
            leave.set()
            time.sleep(0.5)

    def descend(depth):
        return descend(depth - 1) if depth else (deep.set(), leave.wait())

    def read():
        deep.wait()
        gc.collect()
        garbage = Garbage()
        garbage.cycle = garbage
        del garbage
        gc.set_threshold(100)
        say(len(_main_thread_files()) > 900, gc.isenabled())
        leave.set()

    threading.Thread(target=read).start()
    descend(900)


def in_a_child(*words):
    """As `compare` runs its workers."""
    sys.exit(subprocess.call([sys.executable, "-m", "waiting_programs", *words]))


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
