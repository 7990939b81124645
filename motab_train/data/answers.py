"""A row's gold answer as one text, and the options among which it may be a letter."""

import json
import random
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import permutations
from string import ascii_uppercase
from typing import NamedTuple, Self

from motab_train.data.cells import Cell, Number, Row, as_text, plain_name, unpacked
from motab_train.errors import UserError

# How the keys of a checker's settings begin. No one field of such an object is the answer.
CHECKER_KEY = re.compile(
    "input|output|std|test|func|fn_|instruction|kwargs|check|verif|num(?:ber)?s"
)
_TEXT_KEYS = ("text", "spans", "number", "value", "ground_truth", "target", "answer", "aliases")
_WORD = re.compile(r"(?<![\\A-Za-z{])(?!sqrt|sin|cos|tan|log)[^\W\d_]{3,}")
# A list or an object in a CSV cell. A JSON list of several texts already has its final form.
_PACKED = re.compile(r"""\[\s*'|\["[^"]*"\]$|\{["'](?:text|spans)["']:""")

_LABELLED_OPTION = re.compile(r"\s*\(?([A-Za-z])\s?[).:]\s*(.*)", re.DOTALL)
_LABEL_IN_TEXT = re.compile(r"(?:^|[\s,;]+)\(?([A-Za-z])(?: ?\)|[.:]\s)\s*")
_LABEL_AS_KEY = re.compile(r"(?:option|choice)?[ _(]*([a-z]|\d{1,2})[).]?", re.IGNORECASE)
_OPTION_LINE = re.compile(r"^[ \t]*\(?([A-Z])[).:][ \t]*(.*)$", re.MULTILINE)

_INDEX = re.compile(r"(-?[0-9]{1,9})(?:\.0)?")
_LETTER = re.compile(r"(?:option |choice )?\(?([a-z])(?:[).:]\s*(.*))?", re.IGNORECASE | re.DOTALL)
_FORMS = "data.answer_form (from_0, from_1 or text)"
_A_LETTER = r"(?:(?i:options?|choices?|answers?) )?(?:\([A-Ha-h]\)|[A-H])"
_NAMES_LETTERS = re.compile(
    rf"(?i:both |either |neither |only |all of )?{_A_LETTER}"
    rf"(?:(?:,? (?i:and|or|nor|&)|,) {_A_LETTER})+(?i: only| both| are \w+)?\.?"
)
_POINTS = re.compile(
    r"(?i:^(?:all|none|both|neither|any|either)(?: \w+){0,2} (?:the )?"
    r"(?:above|preceding|previous|foregoing|others?|listed)\b"
    r"|^(?:all|none|both|neither) of (?:these|them)\b)|"
    rf"^(?:{_NAMES_LETTERS.pattern})$"
)
_UNLIKELY = 0.05
_READ_AS = {"text": "text, not as an index", "from_1": "a position counted from 1"}


def answer_text(value: Cell, column: str = "answer") -> str | None:
    """Several accepted answers become a JSON list of texts; the parts of one, `a, b`."""
    if isinstance(value, str) and _PACKED.match(value):
        value = unpacked(value)
    if not isinstance(value, (list, dict)):
        return as_text(value)
    is_plural = plain_name(column).endswith(("answers", "spans", "text"))
    any_is_right = isinstance(value, dict) or is_plural
    if not any_is_right and len(value) > 1 and not all(map(_is_text, value)):
        return as_text(value)
    texts = _texts(value)
    if any_is_right or any(_WORD.search(text) for text in texts):
        texts = list(dict.fromkeys(texts))
        if len(texts) > 1:
            return json.dumps(texts, ensure_ascii=False)
    return ", ".join(texts) or None


def _is_text(item: Cell) -> bool:
    return isinstance(item, (str, dict)) and not isinstance(item, Number)


def _texts(value: Cell) -> list[str]:
    """The answers in a list, or in an object such as SQuAD's or DROP's."""
    if isinstance(value, list):
        texts = []
        for item in value:
            texts += _texts(item) if isinstance(item, dict) else _whole_text(item)
        return texts
    if not isinstance(value, dict):
        return _whole_text(value)
    keys = [key for key in _TEXT_KEYS if key in value]
    if not keys or any(CHECKER_KEY.match(str(key)) for key in value):
        return _whole_text(value)
    texts = [text for key in keys for text in _texts(value[key])]
    date = value.get("date")
    if not texts and isinstance(date, dict):
        return _whole_text(" ".join(filter(None, map(as_text, date.values()))))
    return texts


def _whole_text(value: Cell) -> list[str]:
    text = as_text(value)
    return [text] if text else []


@dataclass(frozen=True, slots=True)
class Options:
    """The options of a multiple-choice question."""

    letters: tuple[str, ...]
    texts: tuple[str, ...]
    numbers: tuple[str, ...] = ()
    """The source's own labels, where they are numbers."""
    from_one: bool = False
    """Whether their columns are numbered from 1, which the answers may or may not follow."""

    @classmethod
    def of(cls, cells: Sequence[Cell], labels: Sequence[Cell] = ()) -> Self:
        texts = [(as_text(cell) or "").strip() for cell in cells]
        while texts and not texts[-1]:  # A table has as many columns as its longest row.
            texts.pop()
        letters = tuple(map(_letter, range(len(texts))))
        bare = _without_letters(texts, letters)
        own = tuple(str(label).strip("(). ").upper() for label in labels[: len(texts)])
        if len(set(own)) != len(texts):
            return cls(letters, bare)
        if all(len(label) == 1 and label in ascii_uppercase for label in own):
            return cls(own, bare)
        return cls(letters, bare, numbers=own)

    def __str__(self) -> str:
        return "\n".join(map("({}) {}".format, self.letters, self.texts))

    def are_in(self, question: str) -> bool:
        """Whether the question already lists them under these letters."""
        return all(
            text in question
            and re.search(rf"\b{letter}\s?[).:][\s}}$\\]*{re.escape(text)}", question, re.I)
            for letter, text in zip(self.letters, self.texts, strict=True)
        )

    def letter_of(self, answer: str) -> str | None:
        """The letter of the option with this text, or else with nearly this text."""
        if answer in self.texts:
            return self.letters[self.texts.index(answer)]
        wanted = _loosely(answer)
        for letter, text in zip(self.letters, self.texts, strict=True):
            if _loosely(text) == wanted:
                return letter
        return None


def _letter(index: int) -> str:
    """A to Z, then AA, AB and so on."""
    if index < 26:
        return ascii_uppercase[index]
    return _letter(index // 26 - 1) + ascii_uppercase[index % 26]


def _without_letters(texts: list[str], letters: tuple[str, ...]) -> tuple[str, ...]:
    """Strips `A)`, `B)` and so on, if every option begins with its own letter."""
    bare = []
    for text, letter in zip(texts, letters, strict=True):
        match = _LABELLED_OPTION.fullmatch(text)
        if not match or match[1].upper() != letter:
            return tuple(texts)
        bare.append(match[2])
    return tuple(bare)


def _loosely(text: str) -> str:
    return "".join(text.casefold().split()).rstrip(".").strip("$")


def read_options(value: Cell) -> Options | None:
    """From a list, a mapping or labelled text. None for anything else."""
    value = unpacked(value)
    if isinstance(value, str):
        return _options_in_text(value.strip())
    if isinstance(value, dict):
        return _options_in_mapping(value)
    if not isinstance(value, list):
        return None
    if not value or not all(isinstance(item, dict) for item in value):
        return Options.of(value)
    texts = [item.get("text", item.get("value", item.get("content"))) for item in value]
    if all(text is None for text in texts):
        return None
    return Options.of(texts, [item.get("label", item.get("key")) for item in value])


def _options_in_text(text: str) -> Options | None:
    marks: list[re.Match[str]] = []
    for mark in _LABEL_IN_TEXT.finditer(text):
        if mark[1].upper() == _letter(len(marks)):
            marks.append(mark)
    if len(marks) > 1 and marks[0].start() == 0:
        ends = [mark.start() for mark in marks[1:]] + [len(text)]
        return Options.of([text[mark.end() : end] for mark, end in zip(marks, ends, strict=True)])
    lines = [line for line in text.split("\n") if line.strip()]
    return Options.of(lines) if len(lines) > 1 else None


def _options_in_mapping(mapping: Row) -> Options | None:
    texts = mapping.get("text", mapping.get("choices"))
    if isinstance(texts, list):
        return Options.of(texts, mapping.get("label") or ())
    labelled = []
    for key, text in mapping.items():
        match = _LABEL_AS_KEY.fullmatch(key)
        if not match:
            return None
        labelled.append((match[1].upper(), text))
    labelled.sort(key=lambda pair: (len(pair[0]), pair[0]))  # 9 comes before 10
    return Options.of([text for _, text in labelled], [label for label, _ in labelled])


def options_in_columns(cells: Row) -> Options:
    first_column = next(iter(cells))
    from_one = first_column.rstrip("). ").endswith("1")
    return replace(Options.of(list(cells.values())), from_one=from_one)


def shuffled_options(texts: Sequence[Cell], question: str) -> tuple[Options, str | None]:
    """Options of which the first is right, in an order that the question fixes, and its letter."""
    if len(texts) == 2:
        wrong = unpacked(texts[1])
        if isinstance(wrong, list):
            texts = [texts[0], *wrong]
    order = [number for number, text in enumerate(texts) if as_text(text)]
    order = _shuffled(order, [as_text(text) or "" for text in texts], question)
    options = Options.of([texts[number] for number in order])
    if 0 not in order:
        return options, None
    return options, options.letters[order.index(0)]


def _shuffled(order: list[int], texts: Sequence[str], seed: str) -> list[int]:
    """An option that points at others goes last. If it names their letters, they stay in order."""
    pointing = [number for number in order if _POINTS.search(texts[number].strip())]
    rest = [number for number in order if number not in pointing]
    if not any(_NAMES_LETTERS.fullmatch(texts[number].strip()) for number in pointing):
        random.Random(seed).shuffle(rest)
    # "None of the above" may cover "All of the above", and not the other way round.
    return rest + sorted(pointing, key=lambda number: texts[number].lower().startswith("n"))


def listed_options(question: str) -> dict[str, str]:
    """The options that a question lists one to a line, by their letters."""
    options: dict[str, str] = {}
    for letter, text in _OPTION_LINE.findall(question):
        if letter == "A":
            options = {}
        options[letter] = text.strip()
    return options if len(options) > 1 else {}


class _Layout(NamedTuple):
    """What makes one meaning of a whole number more likely than another."""

    typed_as_number: bool
    columns_from_one: bool


# The values of `data.answer_form` that are tried, the most likely first.
_LIKELY_FORMS = {
    _Layout(typed_as_number=True, columns_from_one=False): ("from_0", "text", "from_1"),
    _Layout(typed_as_number=False, columns_from_one=False): ("text", "from_0", "from_1"),
    _Layout(typed_as_number=True, columns_from_one=True): ("from_1", "from_0", "text"),
    _Layout(typed_as_number=False, columns_from_one=True): ("text", "from_1", "from_0"),
}


class _Undecided(str):
    """The letter of an answer that is a whole number, which other rows may yet overrule."""

    by_form: dict[str, str]
    layout: _Layout


class Letters:
    """Turns answers into the letters of their options.

    Among the options 1, 2, 3 and 4, the answer 2 is B as text and C as an index. A source means
    the same in every row, so the reading that fits all of them wins. Where both do, a number is
    an index and a string is text.
    """

    def __init__(self, form: str, warn: Callable[[str, str], None]) -> None:
        """`warn` is given a row's location, and what is the matter with it."""
        self._form = form
        self._warn = warn
        self._forms = _LIKELY_FORMS if form == "auto" else dict.fromkeys(_LIKELY_FORMS, (form,))
        self._fitting = {layout: list(forms) for layout, forms in self._forms.items()}
        # The first row in which two forms give different letters.
        self._first_ambiguous: dict[tuple[_Layout, str, str], str] = {}
        # How likely it is that so many positions, counted from either, would not show from which.
        self._chance_of_doubt = dict.fromkeys(_LIKELY_FORMS, 1.0)

    def letter(self, location: str, value: Cell, options: Options) -> str | None:
        """A first reading, which `final` confirms or corrects once every row has been seen."""
        if isinstance(value, list):
            letters = list(filter(None, (self.letter(location, item, options) for item in value)))
            if len(letters) == 1:
                return letters[0]  # Joining would lose an undecided letter's other readings.
            return ", ".join(letters) or None
        text = answer_text(value)
        if text is None:
            return None
        text = text.strip()
        by_text = options.letter_of(text)
        index = _INDEX.fullmatch(text)
        if index:
            layout = _Layout(isinstance(value, (Number, int, float)), options.from_one)
            return self._of_number(location, int(index[1]), layout, by_text, options)
        return self._of_text(location, text, by_text, options)

    def final(self, answer: str | None) -> str | None:
        if not isinstance(answer, _Undecided):
            return answer
        return answer.by_form[self._fitting[answer.layout][0]]

    def is_undecided(self) -> bool:
        """Whether a further row could change a letter that has been given."""
        return any(self._doubts())

    def check_guesses(self) -> None:
        """Call once every row has been seen."""
        for layout, other, location in self._doubts():
            chosen = self._fitting[layout][0]
            are_positions = "text" not in (chosen, other)
            if are_positions and self._chance_of_doubt[layout] < _UNLIKELY:
                raise UserError(
                    f"{location}: the answers may count the options from 0 or from 1, since none "
                    f"is 0 and none is the number of options. Set {_FORMS}."
                )
        for layout, location in {layout: place for layout, _, place in self._doubts()}.items():
            chosen = self._fitting[layout][0]
            if chosen in _READ_AS:
                what = f"has an answer that is read as {_READ_AS[chosen]}; see {_FORMS}"
                self._warn(location, what)

    def _doubts(self) -> Iterator[tuple[_Layout, str, str]]:
        """Each other form that fits every row too, with the first row that it reads otherwise."""
        for (layout, one, other), location in self._first_ambiguous.items():
            forms = self._fitting[layout]
            if one == forms[0] and other in forms:
                yield layout, other, location

    def _of_text(self, location: str, text: str, by_text: str | None, options: Options) -> str:
        if by_text and self._form == "text":
            return by_text
        if text in options.letters:
            if by_text not in (None, text):
                self._warn(location, f"has an answer read as a letter, not as text; see {_FORMS}")
            return text
        if by_text:
            return by_text
        match = _LETTER.fullmatch(text)
        if match and match[1].upper() in options.letters:
            return match[1].upper()
        if match and not match[2]:
            cause = f"the answer is {text}, but the options end at {options.letters[-1]}"
            raise UserError(f"{location}: {cause}. Fix the row.")
        several = re.findall(r"[^\s,;]", text)
        if set(several) <= set(options.letters):
            return ", ".join(several)
        return self._unmatched(location, text)

    def _of_number(
        self, location: str, number: int, layout: _Layout, by_text: str | None, options: Options
    ) -> str | None:
        if self._form == "auto" and str(number) in options.numbers:
            return options.letters[options.numbers.index(str(number))]
        if number == -1 and not by_text:  # How test splits hide their answers.
            return None
        count = len(options.letters)
        by_form = {"text": by_text} if by_text else {}
        for first in (0, 1):
            if 0 <= number - first < count:
                by_form[f"from_{first}"] = options.letters[number - first]
        possible = [form for form in self._forms[layout] if form in by_form]
        if not possible:
            # One past the end is more likely a position counted from 1 than a text.
            looks_like_text = not layout.typed_as_number and number != count
            if self._form == "text" or (self._form == "auto" and looks_like_text):
                return self._unmatched(location, str(number))
            first = 1 if self._form == "from_1" else 0
            raise UserError(
                f"{location}: the answer {number} is none of the {count} options, counted from "
                f"{first}. Fix the row, or set {_FORMS}."
            )

        earlier = self._fitting[layout]
        self._fitting[layout] = [form for form in earlier if form in possible]
        if not self._fitting[layout]:
            raise UserError(
                f"{location}: the answer {number} fits only {' or '.join(possible)}, but the rows "
                f"before it fit only {' or '.join(earlier)}. Fix the rows, or set {_FORMS}."
            )
        self._chance_of_doubt[layout] *= 1 - 1 / count
        for one, other in permutations(possible, 2):
            if by_form[one] != by_form[other]:
                self._first_ambiguous.setdefault((layout, one, other), location)
        letter = _Undecided(by_form[possible[0]])
        letter.by_form = by_form
        letter.layout = layout
        return letter

    def _unmatched(self, location: str, text: str) -> str:
        self._warn(location, "has an answer that is none of its options, and is kept as written")
        return text
