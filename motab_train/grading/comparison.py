"""Whether a reply gives a gold answer, by the answer's kind: letters, words or mathematics."""

import json
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from itertools import permutations
from typing import Literal, NamedTuple

from motab_train.grading import words
from motab_train.grading.answers import chosen_letters, gold_answer, opening_letters, read_answer
from motab_train.grading.notation import (
    agree,
    as_latex,
    keyboard_signs,
    last_box,
    read_unit,
    readings,
    split_unit,
    unmarked,
    with_variables_kept,
)
from motab_train.grading.sentences import OR, Answer
from motab_train.grading.words import spelled_number

_OPTION = r"(?:\([A-J]\)|[A-J][).:])(?:\\?[ ,;~]|\})+"
_NAME = (
    r"(?:Ans\.|(?<=\{)[^\W\d][^{}:]+:(?= ?\})|[A-Za-z ]{3,}\}?(?: ?:| (?:is|are|has)\b))"
    r"(?:\\?[ ,;:~]|\\quad|\})*"
)
_LABEL = re.compile(rf"(?:\\(?:text|math)\w*\s*\{{\s*)?(?:{_OPTION}|{_NAME})")
_COMMA = rf"(?:[,;] *)?(?:\\text\{{[ ,]*(?:{OR}|and) *\}}|{OR}|\band\b)|[,;]"
_DECIMAL = re.compile(r"(?:\((?=.*\)))?\+?(-?)0*(\d+?)(?:\.(\d{0,6}?)0*)?\)?")
# A date, a time, a score, a range or a row of numbers, which math-verify would work out.
_ROW = re.compile(r"\d+(?: \d+)+|\d+(?:-\d+){2}|\d+(?:/\d+){2}")
_NO_SUM = re.compile(rf"{_ROW.pattern}|\d+-\d+|\d{{1,2}}:[0-5]\d")
_RELATION = re.compile(r"[<>]|\\(?:[lgn]eq?|in|[lg]eqslant)\b")
_LONGEST_ANSWER = 5_000


class _Item(NamedTuple):
    latex: str
    """With its unit, if that was written inside the mathematics."""
    words: str = ""
    before: str = ""

    def apart(self, glued: bool = True) -> tuple[str, dict[str, object]]:
        value, unit = split_unit(self.latex, glued)
        words = f"{unit}, {self.words}" if unit else self.words
        return "-" * ("below zero" in words) + value, read_unit(words, self.before)


class Values:
    """Raises TimeoutError where `ask`, which is math-verify, gives None."""

    def __init__(self, ask: Callable[..., bool | None]) -> None:
        self._ask, self._parses = ask, cache(ask)

    def parses(self, gold: str) -> bool:
        values = [item.apart()[0] for item in _items(gold)]
        return all(
            _DECIMAL.fullmatch(value) or _NO_SUM.fullmatch(value) or self._parses(value)
            for value in (with_variables_kept(value, "")[0] for value in values)
        )

    def match(self, gold: str, answer: Answer) -> bool:
        if len(str(answer)) > _LONGEST_ANSWER:
            return gold == str(answer)
        whole = as_latex(without_label(str(answer)))
        for reading in {0, 1 - len(readings(f"{gold} {answer}"))}:
            given = [i for value in answer.values for i in _items(*value, answer.before, reading)]
            wanted = _items(gold, reading=reading)
            if len(wanted) == 1 and self._commits(wanted[0], given, answer.restated):
                return True
            if len(wanted) + len(given) > 2 and self._lists(wanted, given, as_latex(gold), whole):
                return True
        return False

    def _lists(self, wanted: list[_Item], given: list[_Item], gold: str, whole: str) -> bool:
        """Where either side has several items. `gold` and `whole` are the two sides unsplit."""
        if len(wanted) == 1:  # They may be a decimal with a comma, a point, or an interval.
            if _DECIMAL.fullmatch(gold):
                return self._equal(gold, re.sub(r"^(-?\d+),(\d\d?)$", r"\1.\2", whole))
            is_point = gold[:1] + gold[-1:] in ("()", "[]") and not _RELATION.search(whole)
            return self._equal(gold, gold[0] + whole + gold[-1] if is_point else whole)
        if len(given) == 1 or "\\pm" in gold + whole:  # A gold may also be "1/2, 0.5".
            is_same = self._equal(gold, whole) or all(self._same(i, given[0]) for i in wanted)
            return is_same and len(set(wanted)) == len(wanted)
        for item in wanted:  # Each needs a partner of its own, so that a repeated item counts.
            if not (partner := next((other for other in given if self._same(item, other)), None)):
                return False
            given.remove(partner)
        return not given

    def _commits(self, gold: _Item, given: list[_Item], restated: bool) -> bool:
        """Whether every item is the gold, or else restates it in another unit or rounded."""
        right = [item for item in given if self._same(gold, item)]
        if not right or not restated:
            return len(right) == len(given)
        value, unit = right[0].apart()
        others = (item.apart() for item in given if item not in right)
        return all(
            (other != value and not agree(unit, its_unit))
            or ("." in other and self._ask(other, value, "1"))
            for other, its_unit in others
        )

    def _same(self, gold: _Item, given: _Item) -> bool:
        results = [given.latex]
        if "=" not in gold.latex and not _RELATION.search(gold.latex + given.latex):
            results = _split(_split(given.latex, "=")[-1], r"\\approx")[-2:]
        for result in filter(None, results):
            right, its_unit = given._replace(latex=result).apart()
            left, unit = gold.apart(glued=bool(given.apart(glued=False)[1]))
            if not agree(unit, its_unit):
                return False
            pairs = [(left, right)]
            percent = [each.get("measure") == {"%": 1} for each in (unit, its_unit)]
            if percent[0] != percent[1]:
                pairs.append((left, f"({right}) {'*' if percent[0] else '/'} 100"))
            elif (left, right) != (gold.latex, result) and re.search("[A-Za-z]", gold.latex):
                pairs.append((gold.latex, result))  # What looked like a unit may be a variable.
            if any(self._equal(*pair) for pair in pairs):
                return True
        return False

    def _equal(self, gold: str, given: str) -> bool:
        if gold == given:
            return True
        if _NO_SUM.fullmatch(gold) or _ROW.fullmatch(given):
            numbers = [re.findall(r"0*(\d+)", side) for side in (gold, given)]
            return numbers[0] == numbers[1] and not re.search(r"[+*^.]|sqrt", gold + given)
        left, right = _DECIMAL.fullmatch(gold), _DECIMAL.fullmatch(given)
        if left and right and not left[3]:  # An integer needs no worker.
            return left[2] == right[2] and not right[3] and (left[1] == right[1] or left[2] == "0")
        if (equal := self._ask(*with_variables_kept(gold, given))) is None:
            raise TimeoutError
        return equal


def without_label(text: str) -> str:
    r"""12 for `\textbf{(C) } 12` and for `\text{Total: } 12`."""
    if not (label := _LABEL.match(text)) or not (rest := text[label.end() :].strip()):
        return text
    return rest.replace("}", "", 1) if label[0].count("{") > label[0].count("}") else rest


def _items(text: str, words: str = "", before: str = "", reading: int = 0) -> list[_Item]:
    text = spelled_number(without_label(text))
    money = "".join(re.findall(r"^[^\d$]*?([$€£¥₹])[^$]*$", text))
    latex = readings(text)[reading]
    items = _split(re.sub(r"^\\\{([^|:{}]*)\\\}$", r"\1", latex), _COMMA)
    return [_Item(item, f"{money} {words}", before) for item in items if item] or [_Item(latex)]


def _split(latex: str, separator: str) -> list[str]:
    """Splits outside any brackets."""
    parts, start = [], 0
    for match in re.finditer(separator, latex):
        head = latex[: match.start()]
        if sum(map(head.count, "([{")) == sum(map(head.count, ")]}")):
            parts.append(latex[start : match.start()].strip())
            start = match.end()
    return [*parts, latex[start:].strip()]


@dataclass(frozen=True)
class Verdict:
    correct: bool
    extracted: str | None
    status: Literal["ok", "no_answer", "timeout", "bad_gold"]


@dataclass(frozen=True)
class _Reply:
    text: str
    finished: bool
    answer: Answer | None

    def __str__(self) -> str:
        return str(self.answer or "")

    def words(self, gold: str) -> str | None:
        return words.stated_words(gold, self.text, self.finished)


class Comparison:
    """`ask` is math-verify: whether one text parses, or two are equal. None is a timeout."""

    def __init__(self, ask: Callable[..., bool | None]) -> None:
        self._values = Values(ask)

    def parses(self, answer: str) -> bool:
        return any(self._readable(gold_answer(each)) for each in _accepted(answer))

    def verdict(
        self,
        answer: str,
        reply: str,
        options: Mapping[str, str],
        finished: bool = True,
        question: str = "",
    ) -> Verdict:
        """`options` lets a letter stand for its option's text, and the text for the letter."""
        text = keyboard_signs(reply)
        read = _Reply(text, finished, read_answer(text, finished, question))
        verdicts = []
        for each in _accepted(answer):
            if finished and reply and reply.rstrip(".") == each.strip().rstrip("."):
                return Verdict(True, reply, "ok")
            verdicts.append(self._one(each, read, options))
            if verdicts[-1].correct:
                return verdicts[-1]
        return verdicts[0]

    def _one(self, answer: str, reply: _Reply, options: Mapping[str, str]) -> Verdict:
        if (gold := gold_answer(answer)) is None:
            same = words.same_words(answer, stated := reply.words(answer) or "")
            return Verdict(same, stated if same else str(reply) or None, "bad_gold")
        letters, value = _as_choice(gold)
        chosen = chosen_letters(reply.text, reply.finished) if letters or options else None
        if not letters:
            verdict = self._of_value(gold, reply)
            boxes_a_value = (boxed := last_box(reply.text)) and not opening_letters(boxed[0])
            if not verdict.correct and chosen and chosen in options and not boxes_a_value:
                same = self.verdict(gold, rf"\boxed{{{options[chosen]}}}", {}).correct
                return Verdict(same, chosen, "ok") if same else verdict
            return verdict
        is_bare = reply.finished and re.fullmatch(r"[A-Z]+\.?", unmarked(reply.text))
        given = str(reply) or (reply.text.rstrip(".") if is_bare else "")
        order = re.findall(r"\b[A-Z]\b", "" if value or options else unmarked(gold))
        if order != sorted(set(order)):  # Not a choice of options, but a sequence: T, F, T.
            same = re.findall("[A-Z]", unmarked(given)) == order
            return Verdict(same, given or None, "ok" if given else "no_answer")
        # Without options to show otherwise, G and g are two variables.
        if chosen and (options or letters <= "E" or given != gold.swapcase()):
            return Verdict(set(chosen) == set(letters), ", ".join(chosen), "ok")
        if len(letters) > 1 and set(unmarked(given)) == set(letters):
            return Verdict(True, given, "ok")
        value = value or options.get(letters, "")
        if value and not _as_choice(value)[0] and (found := self._one(value, reply, {})).correct:
            return Verdict(True, found.extracted, "ok")
        # A lone letter may be mathematics after all: "x = R" gives R, and e^1 gives e.
        if gold.isalpha() and ("=" in given or gold.islower()):
            return self._of_value(gold, reply)
        return Verdict(False, given or None, "ok" if given else "no_answer")

    def _of_value(self, gold: str, reply: _Reply) -> Verdict:
        gold, given = words.spelled_number(gold), str(reply) or None
        if words.is_words(gold) or words.has_word(gold):
            stated = reply.words(gold)
            if stated and words.same_words(gold, stated):
                return Verdict(True, stated, "ok")
            if words.is_words(gold) and not (given and words.may_be_product(gold, given)):
                return Verdict(False, stated or given, "ok" if stated or given else "no_answer")
        if not self._readable(gold):
            return Verdict(gold.replace(" ", "") == str(reply).replace(" ", ""), given, "bad_gold")
        if reply.answer is None:
            return Verdict(False, None, "no_answer")
        try:
            return Verdict(self._values.match(gold, reply.answer), given, "ok")
        except TimeoutError:
            return Verdict(False, given, "timeout")

    def _readable(self, gold: str | None) -> bool:
        if gold is None:
            return False
        return words.is_words(gold) or bool(_as_choice(gold)[0]) or self._values.parses(gold)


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
        value = without_label(gold)
        is_initial = unmarked(gold)[1] == "." and words.has_word(value)  # E. coli
        return (letters, value) if value != gold and not is_initial else ("", "")
    # r and R are different variables, but c and C are the same option.
    is_variable = not any(c.isupper() for c in unmarked(gold)) and not re.fullmatch(
        "[A-E]", letters
    )
    return ("", "") if is_variable or "/" in gold else (letters, "")
