"""On a job's PYTHONPATH, lets a test break one of its processes at the next forward pass.

SIGUSR2 makes that pass run out of memory, and SIGVTALRM makes it spin for ever, as on a stuck GPU.
"""

import ctypes
import signal


def _run_out_of_memory(*_):
    import torch

    raise torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 GiB.")


def _spin(*_):
    libc, lock = ctypes.CDLL(None), ctypes.c_int()
    libc.pthread_spin_init(ctypes.byref(lock), 0)
    for _ in range(2):
        libc.pthread_spin_lock(ctypes.byref(lock))


def _plant(number, _frame):
    import torch

    fault = _run_out_of_memory if number == signal.SIGUSR2 else _spin
    torch.nn.modules.module.register_module_forward_pre_hook(fault)


signal.signal(signal.SIGUSR2, _plant)
signal.signal(signal.SIGVTALRM, _plant)
