"""The process in which math-verify runs: a JSON list of texts in, a JSON boolean out, a line each.

One text asks whether it parses; two, whether the second equals the first. A power tower is one C
call that holds the GIL, so no Python handler or thread can stop it. The kernel enforces the limits.
"""

import ctypes
import json
import logging
import resource
import signal
import sys
from functools import lru_cache
from typing import Any

MEMORY_BYTES = 2 * 2**30
PR_SET_PDEATHSIG = 1
# Below SMALL, six decimals hold fewer than four digits.
SMALL, SIX_DIGITS, FLOAT_ERROR = 1e-3, 5e-6, 1e-14


def confine() -> None:
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(PR_SET_PDEATHSIG, signal.SIGKILL)
        soft, hard = resource.getrlimit(resource.RLIMIT_AS)
        if soft == resource.RLIM_INFINITY or soft > MEMORY_BYTES:
            resource.setrlimit(resource.RLIMIT_AS, (MEMORY_BYTES, hard))
    signal.signal(signal.SIGALRM, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGALRM])
    # A scheduler signals every process of a job, and the parent is still grading as it winds down.
    signal.signal(signal.SIGTERM, signal.SIG_IGN)


def compare_by_ratio() -> None:
    """Amends math-verify, which rounds to six decimals, so that all small numbers are equal.

    Its private function for two numbers is replaced, which reaches those in sets and equations.
    """
    from math_verify import grader
    from sympy import Expr, Float, Rational

    by_difference = grader.sympy_numeric_eq

    def equal(a: Any, b: Any, *precision: int) -> bool:
        verdict = bool(by_difference(a, b, *precision))
        if not (isinstance(a, Expr) and isinstance(b, Expr)) or a.is_Matrix or b.is_Matrix:
            return verdict
        rounded = a.has(Float) or b.has(Float)
        symbols = sorted(a.free_symbols | b.free_symbols, key=str)
        if not verdict and (symbols or not rounded):
            return False
        point = {symbol: Rational(7 + n, 5) for n, symbol in enumerate(symbols)}
        try:
            x, y = (side.subs(point).doit().evalf(30) for side in (a, b))
            size, gap = max(abs(x), abs(y)), abs(x - y)
            if size < SMALL:
                return bool(gap <= size * (SIX_DIGITS if rounded else FLOAT_ERROR))
            return verdict or bool(size.is_finite and gap <= size * FLOAT_ERROR)
        except (TypeError, ValueError, AttributeError):  # They have no size, as with infinity.
            return verdict

    grader.sympy_numeric_eq = equal


def serve(seconds: float) -> None:
    from math_verify import LatexExtractionConfig, parse, verify

    compare_by_ratio()
    # It warns that its own timeouts are off.
    logging.getLogger("math_verify").setLevel(logging.ERROR)

    @lru_cache(maxsize=1024)
    def read(text: str) -> list[Any]:
        boxed = "\\boxed{" + " ".join(text.split()) + "}"
        config = LatexExtractionConfig(boxed_match_priority=0)
        return parse(boxed, [config], extraction_mode="first_match", parsing_timeout=0)

    def reply(gold: str, answer: str | None = None) -> bool:
        if answer is None:
            # What math-verify cannot parse, it returns as text.
            return any(not isinstance(reading, str) for reading in read(gold))
        return bool(verify(read(gold), read(answer), timeout_seconds=None))

    # The parser and sympy load much of themselves on first use, which is no response's fault.
    reply(r"\frac{\sqrt{2}}{2} + x", r"\sin(y)^2")
    print("ready", flush=True)
    for line in sys.stdin:
        signal.setitimer(signal.ITIMER_REAL, seconds)
        result = reply(*json.loads(line))
        signal.setitimer(signal.ITIMER_REAL, 0)
        print(json.dumps(result), flush=True)


if __name__ == "__main__":
    confine()
    serve(float(sys.argv[1]))
