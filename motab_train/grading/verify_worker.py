"""The process in which math-verify runs: a JSON list of texts in, a JSON boolean out, a line each.

One text asks whether it parses; two, whether the second equals the first. A power tower is one C
call that holds the GIL, so no Python handler or thread can stop it. The kernel enforces the limits.
"""

from __future__ import annotations

import ctypes
import json
import logging
import re
import resource
import signal
import sys
from contextlib import suppress
from dataclasses import replace
from decimal import Decimal
from functools import lru_cache, partial
from typing import TYPE_CHECKING

if TYPE_CHECKING:  # sympy itself is imported only once the process is confined
    from sympy import Basic

_MEMORY_BYTES = 2 * 2**30
_STARVED_SECONDS = 600  # without a core. It ends the parent's wait, and decides no verdict.
_PR_SET_PDEATHSIG = 1
_SMALL = 1e-3  # below it, six decimals hold fewer than four digits
_SIX_DIGITS = 5e-6
_FLOAT_ERROR = 1e-14
_DECIMAL = re.compile(r"(\d*\.(?!0\b)\d+)(?:\s*\\(?:times|cdot)\s*10\^\{([-+]?\d{1,3})\})?")
_rounded: dict[str, Decimal] = {}
"""The gold's decimals that a more exact value matches, each under its first digits."""


def _confine() -> None:
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
        soft, hard = resource.getrlimit(resource.RLIMIT_AS)
        if soft == resource.RLIM_INFINITY or soft > _MEMORY_BYTES:
            resource.setrlimit(resource.RLIMIT_AS, (_MEMORY_BYTES, hard))
    for alarm in (signal.SIGPROF, signal.SIGALRM):
        signal.signal(alarm, signal.SIG_DFL)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [alarm])
    # A scheduler signals every process of a job, and the parent is still grading as it winds down.
    signal.signal(signal.SIGTERM, signal.SIG_IGN)


def _compare_by_ratio() -> None:
    """Amends math-verify, which rounds to six decimals, so that all small numbers are equal.

    Its private function for two numbers is replaced, which reaches those in sets and equations.
    """
    from math_verify import grader
    from sympy import Expr, Float, Rational

    by_difference = grader.sympy_numeric_eq

    def equal(a: Basic, b: Basic, *precision: int) -> bool:
        verdict = bool(by_difference(a, b, *precision))
        if not (isinstance(a, Expr) and isinstance(b, Expr)) or a.is_Matrix or b.is_Matrix:
            return verdict
        rounded = a.has(Float) or b.has(Float)
        symbols = sorted(a.free_symbols | b.free_symbols, key=str)
        if not verdict and (symbols or not rounded):
            return False
        point = {symbol: Rational(7 + n, 5) for n, symbol in enumerate(symbols)}
        with suppress(TypeError, ValueError, AttributeError, ArithmeticError):
            x, y = (side.subs(point).doit().evalf(30) for side in (a, b))
            decimal = None
            if not symbols and x.is_real:
                decimal = _rounded.get(f"{abs(float(x)):.9e}")
            if decimal:
                half = Decimal(5).scaleb(int(decimal.as_tuple().exponent) - 1)
                exact = y if x > 0 else -y
                return -half <= Decimal(str(exact.evalf(14))) - decimal < half
            size = max(abs(x), abs(y))
            gap = abs(x - y)
            if size < _SMALL:
                return bool(gap <= size * (_SIX_DIGITS if rounded else _FLOAT_ERROR))
            return verdict or bool(size.is_finite and gap <= size * _FLOAT_ERROR)
        return verdict  # They have no size, as with infinity.

    grader.sympy_numeric_eq = equal


def _as_set(reading: Basic, is_union: bool) -> Basic:
    """The interval of `1 < x < 5`, or of `x < 1 or x > 5`. Unsolved inequalities have none."""
    from sympy import And, FiniteSet, Intersection, Rel, Union

    parts = reading.args if isinstance(reading, FiniteSet) else [reading]
    relations: list[Basic] = []
    for part in parts:
        relations += part.args if isinstance(part, And) else [part]
    for relation in relations:
        is_inequality = isinstance(relation, Rel) and relation.rel_op != "=="
        if not is_inequality or len(relation.free_symbols) != 1:
            return reading
        if not (relation.lhs.is_Symbol or relation.rhs.is_Symbol):
            return reading
    if len(reading.free_symbols) != 1:
        return reading
    sets = [part.doit().as_set() for part in parts]
    if is_union or Intersection(*sets).is_empty:
        return Union(*sets)
    return Intersection(*sets)


def _equal_for_positive_radicands(a: Basic, b: Basic) -> bool:
    """A benchmark's variables under a root are positive: sqrt(m) / sqrt(k) is sqrt(m / k)."""
    from sympy import Dummy, Expr, Pow, simplify

    if not (isinstance(a, Expr) and isinstance(b, Expr)):
        return False
    roots = [power for power in a.atoms(Pow) | b.atoms(Pow) if power.exp.is_integer is False]
    positive = {symbol: Dummy(positive=True) for root in roots for symbol in root.base.free_symbols}
    return bool(positive) and simplify((a - b).subs(positive)) == 0


def _serve(seconds: float) -> None:
    from latex2sympy2_extended.latex2sympy2 import ConversionConfig
    from math_verify import LatexExtractionConfig, grader, parse, parser, verify

    _compare_by_ratio()
    # math-verify has no setting for the case of a variable, and would make R and r one.
    cased = ConversionConfig(lowercase_symbols=False)
    parser.latex2sympy = partial(parser.latex2sympy, conversion_config=cased)
    grader.sympy_compare_symbols = lambda a, b: str(a) == str(b) or grader.sympy_symbolic_eq(a, b)
    config = LatexExtractionConfig(boxed_match_priority=0)
    config = replace(config, normalization_config=replace(config.normalization_config, units=False))
    # It warns that its own timeouts are off.
    logging.getLogger("math_verify").setLevel(logging.ERROR)

    @lru_cache(maxsize=1024)
    def read(text: str) -> list[Basic]:
        boxed = "\\boxed{" + " ".join(text.split()) + "}"
        return parse(boxed, [config], extraction_mode="first_match", parsing_timeout=0)

    def reply(gold: str, answer: str | None = None, digits: str = "3") -> bool:
        """A decimal of the gold's with at least `digits` digits may be a rounded value."""
        if answer is None:
            # What math-verify cannot parse, it returns as text.
            return any(not isinstance(reading, str) for reading in read(gold))
        _rounded.clear()
        for mantissa, power in _DECIMAL.findall(gold):
            decimal = Decimal(f"{mantissa}e{power or 0}")
            if len(decimal.as_tuple().digits) >= int(digits):
                _rounded[f"{float(decimal):.9e}"] = decimal
        sides = [read(gold), read(answer)]
        if verify(*sides, timeout_seconds=None):
            return True
        with suppress(Exception):  # As math-verify does with whatever sympy raises.
            a, b = (side[0] for side in sides)
            if _equal_for_positive_radicands(a, b):
                return True
            if len(a.free_symbols | b.free_symbols) == 1:
                sets = _as_set(a, "or" in gold), _as_set(b, "or" in answer)
                return sets != (a, b) and bool(verify(*sets, timeout_seconds=None))
        return False

    # The parser and sympy load much of themselves on first use, which is no response's fault.
    reply(r"\frac{\sqrt{2}}{2} + x", r"\sin(y)^2")
    print("ready", flush=True)
    for line in sys.stdin:
        signal.setitimer(signal.ITIMER_PROF, seconds)
        signal.setitimer(signal.ITIMER_REAL, seconds + _STARVED_SECONDS)
        result = reply(*json.loads(line))
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.setitimer(signal.ITIMER_REAL, 0)
        print(json.dumps(result), flush=True)


if __name__ == "__main__":
    _confine()
    _serve(float(sys.argv[1]))
