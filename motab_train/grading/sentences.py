"""Reading a sentence: the values that it mentions, and which of them it offers as its answer."""

import re
from itertools import pairwise
from typing import NamedTuple

from motab_train.grading.notation import (
    BOX,
    FRACTIONS,
    MONEY,
    NAMES,
    SCALE,
    are_parts,
    open_brackets,
)

LONGEST = 600
ANSWER_ABROAD = (
    r"(?:\b(?:antwort|antwoord|réponse|respuesta|resposta|risposta|odpowiedź|svar|cevap|jawa[bp]an"
    r"(?:nya)?|jibu|ìdáhùn|đáp án|trả lời|vastaus|válasz|răspuns|odpověď|lösung(?=: \w$)"
    r"|ответ|відповідь|απάντηση)|الإجابة|الجواب|پاسخ|תשובה|उत्तर"
    r"|উত্তর|సమాధానం|பதில்|คำตอบ|答[案え]?|正解|답변?)(?: (?:finale?|corr[ei]\w+|benar|đúng))?\**"
    r"(?: ?:| (?:ist|lautet|est?|é|è|is|är|adalah|ni|là|هي|هو|-|—)(?!\w):?"
    r"| ?(?:应该?)?(?:[是为為选は은는]|คือ):?)"
)
"""How "Answer:" and "the answer is" go in the languages of multilingual benchmarks."""
OR = (
    r"(?i:或者?|または|\b(?:or|oder|ou|oppure|veya|atau|hoặc|или|vielleicht(?: auch)?|maybe|perhaps"
    r"|possibly|alternatively|unless|(?:could|might|may) also"
    r"|(?:(?:(?:but|(?:al)?though) )?(?:it|the answer)|but) (?:could|might|may))(?:[ ,]+(?:it|it's"
    r"|is|the|answer|be|also|even|else|maybe|perhaps|possibly|could|might|may))*\b)"
)
"""The words that bring in a second answer."""
# A dollar sign before a digit opens a price, and closes nothing.
MATHS = re.compile(
    r"\$\$(.{1,500}?)\$\$|(?<![\d\\])\$((?:\\.|[^$\n\\]){1,500}+)\$(?!\d)"
    r"|\\\((.{1,500}?)\\\)|\\\[(.{1,500}?)\\\]",
    re.DOTALL,
)
# The pieces of a value, line by line: the 5 of "5 3/4", or "64 000"; other numbers; a word that
# changes one; a command or a sign; braces; a variable or a function; brackets without words.
_ATOM = (
    rf"\d+ (?:and )?(?=\d+/\d|[{FRACTIONS}])|\d{{1,3}}(?: \d{{3}})+(?:,\d+)?(?!\d)"
    r"|\d+(?:(?:[,:']|\{,\}|,?\\[!,])\d+)*|\.\d{3},\d\d?\b|\.\d+"
    rf"|(?<=\d) ?(?:{SCALE}|squared\b|and a (?:half|quarter)\b)"
    rf"| ?(?:\\[A-Za-z]+|[√∛π]|(?<= )pi\b)|[∞²³¹⁰-ⁿ₀-₉{FRACTIONS}]|\\?%"
    rf"|\{{(?:[^{{}}]|\{{[^{{}}]*\}})*\}}"
    rf"|(?<![A-Za-z'])(?:{NAMES}|[A-Za-z])(?![A-Za-z]|\.m)"
    rf"|[(\[](?:\\[a-z]+|{NAMES}|(?![A-Za-z]{{2}})[^=()\[\]\n])++[)\]]"
)
_SIGN = rf"(?:[-±]|(?i:negative|minus|menos|moins) )?(?:{MONEY} ?-?)?"
_OPERATOR = r" ?(?:[-+*/^_·\u00d7÷±≈≤≥≠\u222a]|[<>]=?|\*\*) ?| x |(?<=\\[a-z]{2}) |(?<=times) "
# The digits of "m/s^2" and "base 8" belong to the value before them.
_POWERED_UNIT = re.compile(
    r"(?: ?(?![a-ln-rt-z]\W)[A-Za-z/]+(?:\^\{?-?\d\}?|[²³⁻¹]+)|.{0,5}base \d+)*"
)
_MENTION = re.compile(
    rf"(?:(?P<minus>negative |minus )?(?:{MATHS.pattern})|(?<![A-Za-z\d_.^])(?! )"
    rf"(?P<plain>{_SIGN}(?>{_ATOM})(?:(?>{_ATOM})|(?:{_OPERATOR}){_SIGN}(?>{_ATOM}))*+))",
    re.DOTALL,
)
_NEXT_PART = re.compile(r" ?([A-Za-z]+)\.?,? (?:and )?[$\\(]*(\d[\d.]*)[$\\)]* ?([A-Za-z]+)")
_IS_VALUE = re.compile(rf"[\d√π∞²³{FRACTIONS}]|\\(?!text)[a-z]|\bpi\b")
_ARITHMETIC = re.compile(r"(?!\d+-\d+$)\(?\$?[\d.,]+(?<!,)(?: ?[-+*x\u00d7] ?\$?[\d.,]+)+\)?")
# What stands between two values: o offers another, as does e in an equation, and & and , list them.
_JOINTS = {
    "o": rf"[^.\n=]{{0,40}}?\W*{OR}\W*", "e": rf"\W*(?:{OR}|and)\W*\w ?=\W*",
    "&": r",? (?:and|to) ", ",": ", ", "=": " ?= ?",
}  # fmt: skip
_SEVERAL = re.compile(r"(?:,*(?:[o&]|(?<!=)e))+|,,+")
# Words after which a number from the question is a circumstance. Without one, only the sure words.
_ASIDE = re.compile(
    r"(?:(?P<sure>\b(?:after|if|when|out of|in(?= the $| $))\b|[a-z] \()|\b(?:before|for|from"
    r"|on|at|in|(?<!comes )(?<!up )to|with|of|over|among|into|by|and|since|because|that)\b)"
    r"(?:(?!\b(?:is|are|was|be|equals?|gives|makes|comes|total|all(?! $)|so)\b)[a-z' ])*$"
)
_DENIED = re.compile(r"(?:(?:\b(?:can)?not|n't)(?: be)?|instead of|\bthan|\bStep) \W*$")
_UNSURE = re.compile(r"(?:whether|unsure|(?:not|n't) (?:sure|know|tell|say|think))\b[^,;]*$")
_CORRECTS = re.compile(r"=|\b(?:so|but|however|total|then|leaves?)\b", re.IGNORECASE)
_SIGN_OFF = re.compile(
    r"(?:\s*(?:```|\n\}|(?:I )?hope (?:this|that) helps\W*|(?:Let me know|Feel free)[^\n\d]*))+\Z",
    re.IGNORECASE,
)
_DANGLING = re.compile(
    r"(?:[-+/=^,:;\\\u00d7]|\s\*|\.\.\.|\b(?:the|an|is|are|and|or|but|so|then|of|to|by|with|from"
    r"|we|s?he|which|that|because|if|plus|minus|times|equals|gets?|gives))$"
)
SENTENCE_END = re.compile(r"(?<=[.!?])(?<!\b[A-Z]\.)(?<![ap]\.m\.) +|\n")
_ONES = (
    "zero|one|two|three|four|five|six|seven|eight|nine|ten|eleven|twelve|thirteen|fourteen|"
    "fifteen|sixteen|seventeen|eighteen|nineteen"
)
_TENS = "twenty|thirty|forty|fifty|sixty|seventy|eighty|ninety"
_NUMBERS = dict(zip(f"{_ONES}|{_TENS}".split("|"), [*range(20), *range(20, 100, 10)], strict=True))
_BELOW_100 = rf"(?:(?:{_TENS})(?:[ -](?:{_ONES})\b)?|{_ONES})\b"
_SPELLED = re.compile(
    rf"\b(?P<guard>(?:no|each|which|this|that|these|the|any|thousand|and) )?"
    rf"(?P<number>{_BELOW_100}(?: hundred(?: (?:and )?{_BELOW_100})?)?+)"
    r"(?P<part>[ -](?:of|half|third|quarter|\w+th)s?\b)?",
    re.IGNORECASE,
)


class Mention(NamedTuple):
    value: str
    start: int
    end: int


class Answer(NamedTuple):
    """The values that a reply offers, each with the words after it. One value is a commitment."""

    values: tuple[tuple[str, str], ...]
    before: str = ""
    restated: bool = False
    """Whether a plain "or" joins them, as in "90 minutes, or 1.5 hours"."""
    left: str = ""
    """The mathematics before an equals sign that stands before the first value."""

    def __str__(self) -> str:
        return ", ".join(value.removeprefix("$") for value, _ in self.values)


def mentions(text: str, start: int = 0) -> list[Mention]:
    """Each value from `start` on: delimited mathematics, or a number or expression in the open."""
    found = []
    stop = start + LONGEST
    while match := _MENTION.search(text, start, stop):
        # After the sign, each group is one way to delimit a value, and one of them has matched.
        value = next(filter(None, match.groups()[1:])).strip()
        if match["minus"]:
            value = f"-{value}"
        parts, start = _unit_at(text, match.end())
        if not match["plain"] or _IS_VALUE.search(value) or value == text.rstrip("."):
            found.append(Mention(value + parts, match.start(), match.end()))
    return found


def _unit_at(text: str, end: int) -> tuple[str, int]:
    """The further parts of a quantity, such as " hour 45 minutes", and where its unit ends."""
    parts: list[str] = []
    while (part := _NEXT_PART.match(text, end)) and are_parts(part[1], part[3]):
        parts[-1:] = part.groups()  # Its first unit was the last one's second.
        end = part.end(2)
    unit = _POWERED_UNIT.match(text, end)
    return "".join(f" {part}" for part in parts), unit.end() if unit else end


def answer_at(text: str, chosen: Mention, joints: str = "oe&,=") -> Answer:
    """The chosen value, and any that the text offers beside it, through one of those `_JOINTS`."""
    earlier = mentions(text[: chosen.start], max(0, chosen.start - LONGEST))
    _, unit_end = _unit_at(text, chosen.end)
    found = [*earlier, chosen, *mentions(text, unit_end)]
    gap_ends = [mention.start for mention in found[1:]] + [found[-1].end + 80]
    gaps = [text[mention.end : end] for mention, end in zip(found, gap_ends, strict=True)]

    first, last = _joined_with(len(earlier), gaps[:-1], joints)
    values = [(found[n].value, SENTENCE_END.split(gaps[n])[0]) for n in range(first, last + 1)]
    before = SENTENCE_END.split(text[: found[first].start][-LONGEST:])[-1]
    restated = all(re.search(r"\bor\W*$", gap) for gap in gaps[first:last])
    left = found[first - 1].value if first and re.fullmatch(_JOINTS["="], gaps[first - 1]) else ""
    return Answer(tuple(values), before, restated and "either" not in before, left)


def _joined_with(position: int, gaps: list[str], joints: str) -> tuple[int, int]:
    """The first and last of the values that are offered together with the one at `position`."""
    kinds = ""  # a character for each gap, so that a pattern can find the runs
    for gap in gaps:
        matching = (kind for kind in joints if re.fullmatch(_JOINTS[kind], gap[:200]))
        kinds += next(matching, " ")
    for run in _SEVERAL.finditer(kinds):
        if run.start() <= position <= run.end():
            return run.span()
    return position, position


def closing(reply: str) -> str:
    """The last line, in which an unmarked answer may stand. Nothing, if the reply breaks off."""
    text = _SIGN_OFF.sub("", reply.rstrip()[-LONGEST:]).rstrip()
    shown = [maths for maths in MATHS.finditer(text) if maths.end() == len(text)]
    last_break = text.rfind("\n", 0, shown[0].start() if shown else None)
    line = text[last_break + 1 :]
    has_open_maths = re.search(r"(?<!\S)\$[A-Za-z\\]|\\begin(?!.*\\end)", MATHS.sub("", line))
    if open_brackets(line) > 0 or has_open_maths or _DANGLING.search(line):
        return ""
    if shown or not line[-1:].isalnum():
        return line
    return SENTENCE_END.split(line)[-1]


def unmarked_answer(reply: str, question: str) -> Answer | None:
    """The value on which the last line settles: the only one in bold, or else the last."""
    line = closing(reply)
    if not re.search(r"\d", line):
        line = in_digits(line)
    found = [mention for mention in mentions(line) if not _DENIED.search(line, 0, mention.start)]
    bold = [mention for mention in found if _opens_bold(line[: mention.start])]
    if len(bold) == 1 and not _CORRECTS.search(line.rpartition("**")[2]):
        found = bold
    if not found:
        return None
    chosen = _last_but_asides(line, found, question)
    if BOX.search(line, chosen.start) or _ARITHMETIC.fullmatch(chosen.value):
        return None
    answer = answer_at(line, chosen)
    is_asked = SENTENCE_END.split(line[chosen.end :])[0].endswith("?")
    if is_asked or _UNSURE.search(answer.before):
        return None
    return answer


def _opens_bold(text: str) -> bool:
    return text.endswith("**") and text.count("**") % 2 == 1


def _last_but_asides(line: str, found: list[Mention], question: str) -> Mention:
    """The 27 of "She has 27 after giving away 43": the sentence may end on a circumstance."""
    given = {mention.value.lstrip("$ ") for mention in mentions(in_digits(question))}
    for previous, mention in reversed(list(pairwise(found))):
        gap = line[previous.end : mention.start]
        if SENTENCE_END.search(gap):
            return mention
        aside = _ASIDE.search(gap)
        value = mention.value.lstrip("$ ")
        is_aside = aside and (value in given if question else aside["sure"])
        if not (is_aside or _ARITHMETIC.fullmatch(value)):
            return mention
    return found[0]


def in_digits(text: str) -> str:
    """Writes "twenty-one" as 21, but leaves "no one" and "two thirds"."""

    def digits(match: re.Match[str]) -> str:
        if match["guard"] or match["part"]:
            return match[0]
        total = 0
        for word in re.findall(r"\w+", match["number"].lower()):
            if word == "hundred":
                total *= 100
            else:
                total += _NUMBERS.get(word, 0)
        return str(total)

    return _SPELLED.sub(digits, text)
