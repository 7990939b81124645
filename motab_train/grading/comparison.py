"""Whether a reply gives a gold answer, by the answer's kind: letters, words or mathematics."""

import json
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from itertools import permutations
from typing import Literal, NamedTuple

from motab_train.grading import equations, words
from motab_train.grading.answers import chosen_letters, gold_answer, opening_letters, read_answer
from motab_train.grading.notation import (
    Unit,
    agree,
    as_latex,
    keyboard_signs,
    last_box,
    open_brackets,
    read_unit,
    readings,
    split_unit,
    unmarked,
    with_variables_kept,
)
from motab_train.grading.sentences import OR, Answer

_OPTION = r"(?:\([A-J]\)|[A-J][).:])(?:\\?[ ,;~]|\})+"
_NAME = (
    r"(?:Ans\.|(?<=\{)[^\W\d][^{}:]+:(?= ?\})|[A-Za-z ]{3,}\}?(?: ?:| (?:is|are|has)\b))"
    r"(?:\\?[ ,;:~]|\\quad|\})*"
)
_LABEL = re.compile(rf"(?:\\(?:text|math)\w*\s*\{{\s*)?(?:{_OPTION}|{_NAME})")
_COMMA = rf"(?:[,;] *)?(?:\\text\{{[ ,]*(?:{OR}|and) *\}}|{OR}|\band\b)|[,;]"
_DECIMAL = re.compile(
    r"(?:\((?=.*\)))?\+?(?P<sign>-?)0*(?P<whole>\d+?)(?:\.(?P<fraction>\d{0,6}?)0*)?\)?"
)
# One number or two: 3,5. A comma before three digits groups them, unless it follows a lone 0.
_DECIMAL_COMMA = re.compile(
    r"[^,.(\[{]*(?:\d(?:,|\{,\})(?:\d\d?|\d{4,})|\b0(?:,|\{,\})\d+)(?![\d.])[^,]*"
)
# A date, a time, a score, a range or a row of numbers, which math-verify would work out.
_ROW = re.compile(r"\d+(?: \d+)+|\d+(?:-\d+){2}|\d+(?:/\d+){2}")
_NO_SUM = re.compile(rf"{_ROW.pattern}|\d+-\d+|\d{{1,2}}:[0-5]\d")
_RELATION = re.compile(r"[<>]|\\(?:[lgn]eq?|in|[lg]eqslant)\b")
_LONGEST_ANSWER = 5_000

_Ask = Callable[..., bool | None]
"""math-verify: whether one text parses, or two are equal. None is a timeout."""


@dataclass(frozen=True)
class Verdict:
    correct: bool
    extracted: str | None
    status: Literal["ok", "no_answer", "timeout", "bad_gold"]
    feedback: str = ""  # what a user's grader said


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
    """Decides what kind of answer a gold is, and compares the reply with it as that kind."""

    def __init__(self, ask: _Ask) -> None:
        self._values = _Values(ask)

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
            verdicts.append(self._against_one(each, read, options))
            if verdicts[-1].correct:
                return verdicts[-1]
        return verdicts[0]

    def _against_one(self, answer: str, reply: _Reply, options: Mapping[str, str]) -> Verdict:
        gold = gold_answer(answer)
        if gold is None:
            stated = reply.words(answer) or ""
            if words.same_words(answer, stated):
                return Verdict(True, stated, "bad_gold")
            return Verdict(False, str(reply) or None, "bad_gold")
        letters, value = _as_choice(gold)
        if letters:
            return self._of_letters(gold, letters, value, reply, options)
        verdict = self._of_value(gold, reply)
        if not verdict.correct and _DECIMAL_COMMA.fullmatch(gold):
            as_decimal = self._of_value(re.sub(r"\{,\}|,", ".", gold), reply)
            if as_decimal.correct:
                return as_decimal
        if verdict.correct or not options:
            return verdict
        return self._through_option(gold, reply, options) or verdict

    def _through_option(
        self, gold: str, reply: _Reply, options: Mapping[str, str]
    ) -> Verdict | None:
        """A right verdict, if the reply names the letter of an option whose text is the gold."""
        chosen = chosen_letters(reply.text, reply.finished)
        if not chosen or chosen not in options:
            return None
        boxed = last_box(reply.text)
        if boxed and not opening_letters(boxed[0]):
            return None  # A boxed value outweighs a letter.
        if self.verdict(gold, rf"\boxed{{{options[chosen]}}}", {}).correct:
            return Verdict(True, chosen, "ok")
        return None

    def _of_letters(
        self, gold: str, letters: str, value: str, reply: _Reply, options: Mapping[str, str]
    ) -> Verdict:
        """`letters` and `value` are the parts of a gold such as "(C) 12"."""
        given = str(reply)
        if not given and reply.finished and re.fullmatch(r"[A-Z]+\.?", unmarked(reply.text)):
            given = reply.text.rstrip(".")
        if not value and not options:
            order = re.findall(r"\b[A-Z]\b", unmarked(gold))
            if order != sorted(set(order)):  # Not a choice of options, but a sequence: T, F, T.
                return _verdict(re.findall("[A-Z]", unmarked(given)) == order, given)

        chosen = chosen_letters(reply.text, reply.finished)
        # Without options to show otherwise, G and g are two variables.
        if chosen and (options or letters <= "E" or given != gold.swapcase()):
            return Verdict(set(chosen) == set(letters), ", ".join(chosen), "ok")
        if len(letters) > 1 and set(unmarked(given)) == set(letters):
            return Verdict(True, given, "ok")
        value = value or options.get(letters, "")
        if value and not _as_choice(value)[0]:
            by_value = self._against_one(value, reply, {})
            if by_value.correct:
                return Verdict(True, by_value.extracted, "ok")
        # A lone letter may be mathematics after all: "x = R" gives R, and e^1 gives e.
        if gold.isalpha() and ("=" in given or gold.islower()):
            return self._of_value(gold, reply)
        return _verdict(False, given)

    def _of_value(self, gold: str, reply: _Reply) -> Verdict:
        gold = words.spelled_number(gold)
        given = str(reply) or None
        if words.is_words(gold) or words.has_word(gold):
            stated = reply.words(gold)
            if stated and words.same_words(gold, stated):
                return Verdict(True, stated, "ok")
            if words.is_words(gold) and not (given and words.may_be_product(gold, given)):
                return _verdict(False, stated or given)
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


def _verdict(correct: bool, given: str | None) -> Verdict:
    if not given:
        return Verdict(correct, None, "no_answer")
    return Verdict(correct, given, "ok")


def _accepted(answer: str) -> list[str]:
    """A JSON list of texts accepts any one of them, or all together; up to three in any order."""
    if not re.match(r'\s*\[\s*"', answer):
        return [answer]
    try:
        texts = json.loads(answer)
    except (ValueError, RecursionError):
        return [answer]
    if not all(isinstance(text, str) for text in texts):
        return [answer]
    if len(texts) == 1:
        return texts
    orders = permutations(texts) if len(texts) <= 3 else [texts]
    return [*texts, *map(", ".join, orders)]


def _as_choice(gold: str) -> tuple[str, str]:
    """The letters of a gold answer that names options, and any value that it gives with them."""
    opening = opening_letters(gold)
    if not opening:
        return "", ""
    letters, rest = opening
    if rest:
        value = _without_label(gold)
        is_initial = unmarked(gold)[1] == "." and words.has_word(value)  # E. coli
        return (letters, value) if value != gold and not is_initial else ("", "")
    # r and R are different variables, but c and C are the same option.
    has_capital = any(letter.isupper() for letter in unmarked(gold))
    is_variable = not has_capital and not re.fullmatch("[A-E]", letters)
    return ("", "") if is_variable or "/" in gold else (letters, "")


class _Item(NamedTuple):
    """One value of an answer, with the words after it and those `before` it."""

    latex: str
    """With its unit, if that was written inside the mathematics."""
    words: str = ""
    before: str = ""

    def value_and_unit(self, glued: bool = True) -> tuple[str, Unit]:
        value, unit = split_unit(self.latex, glued)
        words = f"{unit}, {self.words}" if unit else self.words
        if "below zero" in words:
            value = f"-{value}"
        return value, read_unit(words, self.before)


class _Values:
    """Compares mathematics and units. Raises TimeoutError where math-verify timed out."""

    def __init__(self, ask: _Ask) -> None:
        self._ask = ask
        self._parses = cache(ask)

    def parses(self, gold: str) -> bool:
        for item in _items(gold):
            value, _ = item.value_and_unit()
            value, _ = with_variables_kept(value, "")
            if not (_DECIMAL.fullmatch(value) or _NO_SUM.fullmatch(value) or self._parses(value)):
                return False
        return True

    def match(self, gold: str, answer: Answer) -> bool:
        if len(str(answer)) > _LONGEST_ANSWER:
            return gold == str(answer)
        if answer.left and len(answer.values) == 1 and "=" not in str(answer):
            [(value, after)] = answer.values
            equation = Answer(((f"{answer.left} = {value}", after),))
            if "=" in gold and self.match(gold, equation):
                return True
            if equations.relates_variables(answer.left, f"{value} {after}"):
                return False
        whole = as_latex(_without_label(str(answer)))
        # Where either side has a second reading, the first and then the last of each is tried.
        is_ambiguous = len(readings(f"{gold} {answer}")) > 1
        tried = [0, -1] if is_ambiguous else [0]
        for reading in tried:
            given = []
            for value, after in answer.values:
                given += _items(value, after, answer.before, reading)
            wanted = _items(gold, reading=reading)
            if len(wanted) == 1 and self._commits_to(wanted[0], given, answer.restated):
                return True
            has_list = len(wanted) + len(given) > 2
            if has_list and self._match_lists(wanted, given, as_latex(gold), whole):
                return True
        return False

    def _match_lists(self, wanted: list[_Item], given: list[_Item], gold: str, whole: str) -> bool:
        """Where either side has several items. `gold` and `whole` are the two sides unsplit."""
        if len(wanted) == 1:  # They may be a decimal with a comma, a point, or an interval.
            if _DECIMAL.fullmatch(gold):
                return self._equal(gold, re.sub(r"^(-?\d+),(\d\d?)$", r"\1.\2", whole))
            is_point = gold[:1] + gold[-1:] in ("()", "[]") and not _RELATION.search(whole)
            if is_point:
                whole = gold[0] + whole + gold[-1]
            return self._equal(gold, whole)
        if len(given) == 1 or "\\pm" in gold + whole:  # A gold may also be "1/2, 0.5".
            is_same = self._equal(gold, whole) or all(self._same(item, given[0]) for item in wanted)
            return is_same and len(set(wanted)) == len(wanted)
        for item in wanted:  # Each needs a partner of its own, so that a repeated item counts.
            partner = next((other for other in given if self._same(item, other)), None)
            if partner is None:
                return False
            given.remove(partner)
        return not given

    def _commits_to(self, gold: _Item, given: list[_Item], restated: bool) -> bool:
        """Whether every item is the gold, or else restates it in another unit or rounded."""
        right = [item for item in given if self._same(gold, item)]
        if not right or not restated:
            return len(right) == len(given)
        value, unit = right[0].value_and_unit()
        for item in given:
            if item in right:
                continue
            other, its_unit = item.value_and_unit()
            if other != value and not agree(unit, its_unit):
                continue
            is_rounded = "." in other and self._ask(other, value, "1")
            if not is_rounded:
                return False
        return True

    def _same(self, gold: _Item, given: _Item) -> bool:
        results = [given.latex]
        if "=" not in gold.latex and not _RELATION.search(gold.latex + given.latex):
            *left_sides, last_side = _split(given.latex, "=")
            if left_sides and not self._offers(left_sides[0], last_side, given.words):
                return False
            results = _split(last_side, r"\\approx")[-2:]
        for result in filter(None, results):
            right, its_unit = _Item(result, given.words, given.before).value_and_unit()
            _, plain_unit = given.value_and_unit(glued=False)
            left, unit = gold.value_and_unit(glued=bool(plain_unit))
            if not agree(unit, its_unit):
                return False
            pairs = [(left, right)]
            gold_is_percent = unit.get("measure") == {"%": 1}
            given_is_percent = its_unit.get("measure") == {"%": 1}
            if gold_is_percent != given_is_percent:
                operator = "*" if gold_is_percent else "/"
                pairs.append((left, f"({right}) {operator} 100"))
            elif (left, right) != (gold.latex, result) and re.search("[A-Za-z]", gold.latex):
                pairs.append((gold.latex, result))  # What looked like a unit may be a variable.
            if any(self._equal(*pair) for pair in pairs):
                return True
        return False

    def _offers(self, left: str, right: str, words: str) -> bool:
        """An equation is its right side if its left is a name, or a sum that works out to it."""
        if equations.relates_variables(left, f"{right} {words}"):
            return False
        if equations.is_arithmetic(left) and equations.is_arithmetic(right):
            return self._equal(right, f"({left})") or bool(
                "." in right and self._ask(right, left, "1")
            )
        return True

    def _equal(self, gold: str, given: str) -> bool:
        if gold == given:
            return True
        if _NO_SUM.fullmatch(gold) or _ROW.fullmatch(given):
            numbers = [re.findall(r"0*(\d+)", side) for side in (gold, given)]
            return numbers[0] == numbers[1] and not re.search(r"[+*^.]|sqrt", gold + given)
        left, right = _DECIMAL.fullmatch(gold), _DECIMAL.fullmatch(given)
        if left and right and not left["fraction"]:  # An integer needs no worker.
            same_sign = left["sign"] == right["sign"] or left["whole"] == "0"
            return same_sign and left["whole"] == right["whole"] and not right["fraction"]
        equal = self._ask(*with_variables_kept(gold, given))
        if equal is None:
            raise TimeoutError
        return equal


def _without_label(text: str) -> str:
    r"""12 for `\textbf{(C) } 12` and for `\text{Total: } 12`."""
    label = _LABEL.match(text)
    if not label:
        return text
    rest = text[label.end() :].strip()
    if not rest:
        return text
    if label[0].count("{") > label[0].count("}"):
        return rest.replace("}", "", 1)
    return rest


def _items(text: str, after: str = "", before: str = "", reading: int = 0) -> list[_Item]:
    text = words.spelled_number(_without_label(text))
    money = "".join(re.findall(r"^[^\d$]*?([$€£¥₹])[^$]*$", text))
    latex = readings(text)[reading]
    without_set_braces = re.sub(r"^\\\{([^|:{}]*)\\\}$", r"\1", latex)
    items = _split(without_set_braces, _COMMA)
    return [_Item(item, f"{money} {after}", before) for item in items if item] or [_Item(latex)]


def _split(latex: str, separator: str) -> list[str]:
    """Splits outside any brackets."""
    parts = []
    start = 0
    for match in re.finditer(separator, latex):
        if open_brackets(latex[: match.start()]) == 0:
            parts.append(latex[start : match.start()].strip())
            start = match.end()
    return [*parts, latex[start:].strip()]
