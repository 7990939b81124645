"""A row's answer as one text: from a list or an object, and as the letter of an option."""

import json
import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from motab_train.data.options import Options
from motab_train.data.paths import plain_name
from motab_train.data.question import Question
from motab_train.data.values import Number, as_text, unpacked
from motab_train.errors import UserError

_TEXT_KEYS = ("text", "spans", "number", "value", "ground_truth", "target", "answer", "aliases")
# How the keys of a checker's settings begin. No one field of such an object is the answer.
SETTING = re.compile("input|output|std|test|func|fn_|instruction|kwargs|check|verif|num(?:ber)?s")
_WORD = re.compile(r"(?<![\\A-Za-z{])(?!sqrt|sin|cos|tan|log)[^\W\d_]{3,}")
_INDEX = re.compile(r"(-?[0-9]{1,9})(?:\.0)?")
_LETTER = re.compile(r"(?:option |choice )?\(?([a-z])(?:[).:]\s*(.*))?", re.IGNORECASE | re.DOTALL)
# A list or an object in a CSV cell. A JSON list of several texts already has its final form.
_PACKED = re.compile(r"""\[\s*'|\["[^"]*"\]$|\{["'](?:text|spans)["']:""")
_FORMS = "data.answer_form (from_0, from_1 or text)"

Note = Callable[[str, str], None]
_Kind = tuple[bool, bool]
"""Whether the answer is typed as a number, and whether the options' columns count from 1."""
_PREFERRED: dict[_Kind, tuple[str, ...]] = {
    (True, False): ("from_0", "text"),
    (False, False): ("text", "from_0"),
    (True, True): ("from_1", "from_0", "text"),
    (False, True): ("text", "from_1", "from_0"),
}
_READ_AS = {"text": "text, not as an index", "from_1": "a position counted from 1"}


def answer_text(value: Any, column: str = "answer") -> str | None:
    """Several accepted answers become a JSON list of texts; the parts of one, `a, b`."""
    if isinstance(value, str) and _PACKED.match(value):
        value = unpacked(value)
    if not isinstance(value, (list, dict)):
        return as_text(value)
    several = isinstance(value, dict) or plain_name(column).endswith(("answers", "spans", "text"))
    if isinstance(value, list) and len(value) > 1 and not several and not _all_text(value):
        return as_text(value)
    texts = _texts(value)
    if several or any(_WORD.search(text) for text in texts):
        texts = list(dict.fromkeys(texts))
        if len(texts) > 1:
            return json.dumps(texts, ensure_ascii=False)
    return ", ".join(texts) or None


def _all_text(items: list[Any]) -> bool:
    return all(isinstance(item, (str, dict)) and not isinstance(item, Number) for item in items)


def _texts(value: Any) -> list[str]:
    if isinstance(value, list):
        items = [_texts(item) if isinstance(item, dict) else [as_text(item)] for item in value]
        return [text for texts in items for text in texts if text]
    keys = [key for key in _TEXT_KEYS if key in value] if isinstance(value, dict) else []
    if keys and not any(SETTING.match(str(key)) for key in value):
        found = [text for key in keys for text in _texts(value[key])]
        if not found and isinstance(date := value.get("date"), dict):
            return _texts(" ".join(filter(None, map(as_text, date.values()))))
        return found
    return [text] if (text := as_text(value)) else []


class _Undecided(str):
    """The letter of an answer that is a whole number, which other rows may yet overrule."""

    readings: dict[str, str]
    kind: _Kind


class Letters:
    """Turns answers into the letters of their options.

    Among the options 1, 2, 3 and 4, the answer 2 is B as text and C as an index. A source means
    the same in every row, so the reading that fits all of them wins. Where both do, a number is
    an index and a string is text.
    """

    def __init__(self, form: str, note: Note) -> None:
        self._form, self._note = form, note
        self._forms = _PREFERRED if form == "auto" else dict.fromkeys(_PREFERRED, (form,))
        self._fitting = {kind: list(forms) for kind, forms in self._forms.items()}
        self._first_doubt: dict[_Kind, str] = {}
        self._first_misfit: str | None = None

    def letter(self, location: str, value: Any, options: Options) -> str | None:
        if isinstance(value, list):
            kept = list(filter(None, (self.letter(location, item, options) for item in value)))
            return kept[0] if len(kept) == 1 else ", ".join(kept) or None
        if (text := answer_text(value)) is None:
            return None
        text = text.strip()
        by_text = _by_text(text, options)
        if index := _INDEX.fullmatch(text):
            typed = isinstance(value, (Number, int, float))
            return self._of_number(location, int(index[1]), typed, by_text, options)
        if text in options.letters and not (by_text and self._form == "text"):
            if by_text not in (None, text):
                self._note(location, f"has an answer read as a letter, not as text; see {_FORMS}")
            return text
        if by_text:
            return by_text
        if (match := _LETTER.fullmatch(text)) and match[1].upper() in options.letters:
            return match[1].upper()
        if match and not match[2]:
            cause = f"the answer is {text}, but the options end at {options.letters[-1]}"
            raise UserError(f"{location}: {cause}. Fix the row.")
        several = re.findall(r"[^\s,;]", text)
        if set(several) <= set(options.letters):
            return ", ".join(several)
        return self._unmatched(location, text)

    def settle(self, questions: list[Question]) -> list[Question]:
        """The questions with their final letters, once every row has been seen."""
        if self._first_misfit:
            what = f"shows that some answers are an index and others an option's text; see {_FORMS}"
            self._note(self._first_misfit, what)
        for kind, doubt in self._first_doubt.items():
            if len(forms := self._fitting[kind]) > 1 and (read_as := _READ_AS.get(forms[0])):
                self._note(doubt, f"has an answer that is read as {read_as}; see {_FORMS}")
        return [self._settled(question) for question in questions]

    def _settled(self, question: Question) -> Question:
        if not isinstance(answer := question.answer, _Undecided):
            return question
        forms = self._fitting[answer.kind]
        return replace(question, answer=answer.readings[forms[0]] if forms else str(answer))

    def _of_number(
        self, location: str, number: int, typed: bool, by_text: str | None, options: Options
    ) -> str | None:
        count = len(options.letters)
        if self._form == "auto" and str(number) in options.numbers:
            return options.letters[options.numbers.index(str(number))]
        if number == -1 and not by_text:  # How test splits hide their answers.
            return None
        readings = {"text": by_text} if by_text else {}
        for first in (0, 1):
            if 0 <= number - first < count:
                readings[f"from_{first}"] = options.letters[number - first]
        kind = typed, options.from_one
        possible = [form for form in self._forms[kind] if form in readings]
        if not possible:
            if self._form == "text" or (self._form == "auto" and not typed and number != count):
                return self._unmatched(location, str(number))
            raise UserError(
                f"{location}: the answer {number} is none of the {count} options, counted from "
                f"{int(self._form == 'from_1')}. Fix the row, or set {_FORMS}."
            )
        self._fitting[kind] = [form for form in self._fitting[kind] if form in possible]
        if not self._fitting[kind]:
            self._first_misfit = self._first_misfit or location
        if len({readings[form] for form in possible}) > 1:
            self._first_doubt.setdefault(kind, location)
        letter = _Undecided(readings[possible[0]])
        letter.readings, letter.kind = readings, kind
        return letter

    def _unmatched(self, location: str, text: str) -> str:
        self._note(location, "has an answer that is none of its options, and is kept as written")
        return text


def _by_text(answer: str, options: Options) -> str | None:
    def loose(text: str) -> str:
        return "".join(text.casefold().split()).rstrip(".").strip("$")

    for same in (str, loose):
        for letter, text in zip(options.letters, options.texts, strict=True):
            if same(text) == same(answer):
                return letter
    return None
