"""Whether two answers in mathematics are equal: item by item, the unit and then the value."""

import re
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

from motab_train.evaluation._sentences import OR, Answer
from motab_train.evaluation._units import agree, read_unit, split_unit
from motab_train.evaluation.notation import as_latex, readings, with_variables_kept
from motab_train.evaluation.words import spelled_number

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
