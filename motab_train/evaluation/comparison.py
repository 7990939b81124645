"""Whether a reply gives a gold answer, by the answer's kind: letters, words or mathematics."""

import json
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from itertools import permutations
from typing import Literal

from motab_train.evaluation import words
from motab_train.evaluation._sentences import Answer
from motab_train.evaluation._values import Values, without_label
from motab_train.evaluation.answers import _answer, gold_answer
from motab_train.evaluation.choices import chosen_letters, opening_letters
from motab_train.evaluation.marks import last_box, unmarked
from motab_train.evaluation.notation import keyboard_signs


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
        read = _Reply(text, finished, _answer(text, finished, question))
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
