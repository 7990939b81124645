"""Whether a reply gives a gold answer, by the answer's kind: letters, words or mathematics."""

import json
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from itertools import permutations, product
from typing import Literal

from motab_train.evaluation import words
from motab_train.evaluation.answers import gold_answer, last_answer
from motab_train.evaluation.choices import chosen_letters, opening_letters
from motab_train.evaluation.marks import last_box, unmarked
from motab_train.evaluation.notation import (
    as_latex,
    keyboard_signs,
    readings,
    with_variables_kept,
    without_unit,
)

_INTEGER = re.compile(r"([+-]?)([0-9]+)(?:\.0*)?")
_BOLD_INTEGER = re.compile(r"\\(?:textbf|mathbf)\{\(([0-9]+)\) ?\}")
_LABEL = re.compile(r"(?:\\(?:text|math)\w*\s*\{\s*)?(?:\([A-J]\)|[A-J][).:])(?:\\?[ ,;~]|\})+")
_JSON_NUMBERS = re.compile(r"\[(-?[\d.]+(?:, -?[\d.]+)+)\]")
# A date, a time, a score, a range or a row of numbers, which math-verify would work out.
_ROW = re.compile(r"\d+(?: \d+)+|\d+(?:-\d+){2}|\d+(?:/\d+){2}")
_NO_SUM = re.compile(rf"{_ROW.pattern}|\d+-\d+|\d{{1,2}}:[0-5]\d")
_LONGEST_ANSWER = 5_000


@dataclass(frozen=True)
class Verdict:
    correct: bool
    extracted: str | None
    status: Literal["ok", "no_answer", "timeout", "bad_gold"]


class Comparison:
    """`ask` is math-verify: whether one text parses, or two are equal. None is a timeout."""

    def __init__(self, ask: Callable[..., bool | None]) -> None:
        self._ask = ask
        self._parsed: dict[str, bool] = {}

    def parses(self, answer: str) -> bool:
        return any(self._readable(gold_answer(each)) for each in _accepted(answer))

    def verdict(self, answer: str, reply: str, options: Mapping[str, str]) -> Verdict:
        """`options` lets a letter stand for its option's text, and the text for the letter."""
        reply = keyboard_signs(reply)
        verdicts = []
        for each in _accepted(answer):
            verdicts.append(self._one(each, reply, options))
            if verdicts[-1].correct:
                return verdicts[-1]
        return verdicts[0]

    def _one(self, answer: str, reply: str, options: Mapping[str, str]) -> Verdict:
        if (gold := gold_answer(answer)) is None:
            stated = words.stated_words(answer, reply)
            same = stated is not None and words.same_words(answer, stated)
            return Verdict(same, stated if same else last_answer(reply), "bad_gold")
        letters, value = _as_choice(gold)
        chosen = chosen_letters(reply) if letters or options else None
        if not letters:
            verdict = self._of_value(gold, reply)
            boxed = last_box(reply)
            boxes_a_value = boxed and not opening_letters(boxed[0])
            if not verdict.correct and chosen and chosen in options and not boxes_a_value:
                same = self._of_value(gold, rf"\boxed{{{options[chosen]}}}").correct
                return Verdict(same, chosen, "ok") if same else verdict
            return verdict
        if chosen:
            return Verdict(set(chosen) == set(letters), ", ".join(chosen), "ok")
        if len(letters) > 1 and set(unmarked(given := last_answer(reply) or "")) == set(letters):
            return Verdict(True, given, "ok")
        value = value or options.get(letters, "")
        if (
            value
            and not _as_choice(value)[0]
            and (same_value := self._one(value, reply, {})).correct
        ):
            return Verdict(True, same_value.extracted, "ok")
        # A lone letter may be mathematics after all: "x = R" gives R, and e^1 gives e.
        given = last_answer(reply) or ""
        if gold.isalpha() and ("=" in given or gold.islower()):
            return self._of_value(gold, reply)
        return Verdict(False, given or None, "ok" if given else "no_answer")

    def _of_value(self, gold: str, reply: str) -> Verdict:
        gold, extracted = words.spelled_number(gold), last_answer(reply)
        if words.is_words(gold) or words.has_word(gold) or _NO_SUM.fullmatch(gold):
            stated = words.stated_words(gold, reply)
            if stated and words.same_words(gold, stated):
                return Verdict(True, stated, "ok")
            if words.is_words(gold) and not (extracted and words.may_be_product(gold, extracted)):
                given = stated or extracted
                return Verdict(False, given, "ok" if given else "no_answer")
        if not self._readable(gold):
            return Verdict(gold == extracted, extracted, "bad_gold")
        if extracted is None:
            return Verdict(False, None, "no_answer")
        equal = self._equal(gold, words.spelled_number(_without_label(extracted)))
        return Verdict(bool(equal), extracted, "timeout" if equal is None else "ok")

    def _equal(self, gold: str, given: str) -> bool | None:
        if gold == given or len(given) > _LONGEST_ANSWER:
            return gold == given
        if (listed := _JSON_NUMBERS.fullmatch(gold)) and listed[1].split(", ") == re.split(
            ", ?", given
        ):
            return True
        pairs = list(product(readings(gold), readings(given)))
        left, right = pairs[0]
        if _NO_SUM.fullmatch(left) or _ROW.fullmatch(right):
            return _numbers(left) == _numbers(right) and not re.search(r"[+*^.]|sqrt", left + right)
        if (without_unit(left) == left) != (without_unit(right) == right):
            pairs.insert(0, (without_unit(left), without_unit(right)))
        for pair in pairs:
            if (equal := self._same_latex(*pair)) is not False:
                return equal
        # A list of spellings of one value, such as "1/2, 0.5".
        parts = gold.split(", ")
        if "," not in given and 1 < len(parts) == len(set(parts)) and not set(gold) & set("([="):
            return all(self._equal(part, given) for part in parts)
        return False

    def _same_latex(self, gold: str, given: str) -> bool | None:
        gold, given = _canonical(gold), _canonical(given)
        if gold == given or (_INTEGER.fullmatch(gold) and _INTEGER.fullmatch(given)):
            return gold == given
        return self._ask(*with_variables_kept(gold, given))

    def _readable(self, gold: str | None) -> bool:
        if gold is None:
            return False
        if _INTEGER.fullmatch(gold) or words.is_words(gold) or _as_choice(gold)[0]:
            return True
        if gold not in self._parsed:
            self._parsed[gold] = bool(self._ask(without_unit(as_latex(gold))))
        return self._parsed[gold]


def _numbers(text: str) -> list[str]:
    return [digits.lstrip("0") for digits in re.findall(r"\d+", text)]


def _accepted(answer: str) -> list[str]:
    """A JSON list of texts accepts any one of them, or all together; up to three in any order."""
    if re.match(r'\s*\[\s*"', answer):
        with suppress(ValueError, RecursionError):
            texts = json.loads(answer)
            if all(isinstance(text, str) for text in texts):
                orders = permutations(texts) if len(texts) <= 3 else [texts]
                return [*texts, *map(", ".join, orders)] if len(texts) > 1 else texts
    return [answer]


def _as_choice(gold: str) -> tuple[str, str]:
    """The letters of a gold answer that names options, and any value that it gives with them."""
    if not (opening := opening_letters(gold)):
        return "", ""
    letters, rest = opening
    if rest:
        value = _without_label(gold)
        is_initial = unmarked(gold)[1] == "." and words.has_word(value)  # E. coli
        return (letters, value) if value != gold and not is_initial else ("", "")
    # r and R are different variables, but c and C are the same option.
    is_variable = not any(c.isupper() for c in unmarked(gold)) and not re.fullmatch(
        "[A-E]", letters
    )
    return ("", "") if is_variable or "/" in gold else (letters, "")


def _without_label(text: str) -> str:
    r"""12 for `\textbf{(C) } 12`."""
    if not (label := _LABEL.match(text)) or not (rest := text[label.end() :].strip()):
        return text
    return rest.removesuffix("}") if label[0].count("{") > label[0].count("}") else rest


def _canonical(answer: str) -> str:
    """Writes 025, +25 and 25.0 as 25. It stays text, since `int` refuses very long numbers."""
    integer = _INTEGER.fullmatch(_BOLD_INTEGER.sub(r"\1", answer))
    if not integer:
        return answer
    digits = integer[2].lstrip("0")
    return integer[1].strip("+") + digits if digits else "0"
