r"""Finding the last answer in a text.

math-verify ranks answers by how they are marked, and merges the boxes of a paragraph. A student
that corrects itself needs them ranked by position, so math-verify only gets to compare.
"""

import re

from motab_train.evaluation.choices import chosen_letters
from motab_train.evaluation.marks import BOX, last_box, last_tag, unmarked
from motab_train.evaluation.notation import FRACTIONS, NAMES, keyboard_signs
from motab_train.evaluation.reply import reply_of

_MARKER = re.compile(
    r"(?:(?P<check>\b(?:check|verify)(?:ing)? \w+ )?(?P<final>final\s+)?"
    r"\banswer\**(?:\s+(?:is|should be)\b(?: actually)?\**:?|\s*:)"
    r"|答案(?:应该?)?[是为為:]+"
    r"|(?P<heading>final answer)\**(?=\n)"
    r"|(?P<hashes>####)(?= *\$?-?[\d,./]+ *$))[\s*]*",
    re.IGNORECASE | re.MULTILINE,
)
# A dollar sign before a digit opens a price, and closes nothing.
_DELIMITED = (
    r"\$\$(.{1,500}?)\$\$|\$([^$\n]{1,500})\$(?!\d)|\\\((.{1,500}?)\\\)|\\\[(.{1,500}?)\\\]"
)
_POWER = r"[eE][-+]?\d+|\s*(?:[x*·\u00d7]|\\times)\s*10(?:\^\{?\(?-?\d+\)?\}?|[⁻⁰-⁹¹²³]+)"
_SCALE = r" (?:thousand|[mb]illion|trillion)\b"
_NUMBER = rf"\$?(-?(?:\d+(?:,\d{{3}})*(?:\.\d+)?|\.\d+)(?:{_POWER}|/\d+|{_SCALE})?%?)"
_MATHS = re.compile(_DELIMITED, re.DOTALL)
_MATHS_LIST = re.compile(rf"(?:{_DELIMITED})(?:(?:,|,? and|,? or) (?:{_DELIMITED}))*", re.DOTALL)
_MATHS_OR_NUMBER = re.compile(rf"{_DELIMITED}|(?<![A-Za-z0-9_.^]){_NUMBER}")
_QUANTITY = re.compile(rf"{_NUMBER}(?:,? [A-Za-z]{{2}}| \(| ?[\u4e00-\u9fff]|$)")
_LETTER = re.compile(r"(?:[Oo]ption |[Cc]hoice )?(?:\(([A-Z])\)|([A-Z])(?:[):]|$))")
_SENTENCE_END = re.compile(
    r"[.!](?:[\s*]|$)|\n|\*\*(?![-(\d])|</|<\||, (?=[a-z]{2,} )| because | since "
    r"| \(?(?:i\.e|e\.g)\."
)
_WORD = re.compile(
    rf"(?<![\\A-Za-z])(?!(?:{NAMES}|and|or)(?![A-Za-z]))[A-Za-z]{{2,}}|[\u4e00-\u9fff]"
)
_PROSE = re.compile(r"(?:(?<![\\A-Za-z])[A-Za-z]{2,}[,.]?\s+){4}")
_WORD_OR_EQUALS = re.compile(rf"{_WORD.pattern}|[=≈:]|[.,] ")
# Without one of these, the last number of a line is its last expression.
_FORMULA = re.compile(rf"[√∛π∞{FRACTIONS}]|\\[a-z]|[\w)][²³¹⁰-ⁿ^]|\b(?:sqrt|pi)\b")
_REMARK = re.compile(
    r"(?:indeed |also |still )?(?:right|correct|valid|consistent|confirmed|verified|reasonable"
    r"|the same|unchanged|as|in|given|based|because)\b"
)
_SIGN_OFF = re.compile(
    r"(?:\s*(?:```|\n\}|(?:I )?hope (?:this|that) helps\W*|(?:Let me know|Feel free)[^\n\d]*))+\Z",
    re.IGNORECASE,
)
_INITIAL = re.compile(r"\b[A-Z]\.")
_DISPLAY = re.compile(r"(?:\\\[((?:(?!\\\[).)+)\\\]|\$\$([^$]+)\$\$)\Z", re.DOTALL)
_DENIED = re.compile(rf"\bnot {_NUMBER}")
_CORRECTS = re.compile(r"=|\b(?:so|but|however|total|then|leaves?)\b", re.IGNORECASE)
_BOLD = re.compile(r"\*\*([^*\n]+)\*\*(?!\d)")
_LONGEST_STATEMENT = 600


def last_answer(response: str) -> str | None:
    """The last boxed, tagged or stated answer; without one, the last line's last expression."""
    response = keyboard_signs(response)
    if marked := _last_marked(response):
        return marked
    if BOX.search(response):  # Empty, or cut off before it closed.
        return None
    return _last_expression(response)


def last_choice(response: str) -> str | None:
    """The letter, A to D, that a response to a multiple-choice question settles on."""
    letters = chosen_letters(keyboard_signs(response))
    return letters if letters in ("A", "B", "C", "D") else None


def last_statement(reply: str, expected: str) -> str | None:
    """The last boxed, tagged or stated answer, where `expected` is words and not mathematics."""
    marked, end = max(filter(None, (last_box(reply), last_tag(reply))), key=_end, default=(None, 0))
    if marked and (inner := last_box(marked)):
        marked = inner[0]
    for marker in reversed(list(_MARKER.finditer(reply, end))):
        line = reply[marker.end() : marker.end() + _LONGEST_STATEMENT].partition("\n")[0]
        # The expected words may hold a full stop or a comma of their own.
        skip = len(expected) if unmarked(line).casefold().startswith(expected.casefold()) else 0
        if initials := _INITIAL.search(expected) and list(_INITIAL.finditer(line)):
            skip = skip or initials[: len(_INITIAL.findall(expected))][-1].end()
        phrase = line[:skip] + _SENTENCE_END.split(line[skip:], maxsplit=1)[0]
        is_remark = marked and not marker["final"] and _REMARK.match(phrase)
        if phrase.strip() and not (marker["check"] or is_remark or BOX.search(line)):
            return phrase.strip()
    return marked


def _end(mark: tuple[str, int]) -> int:
    return mark[1]


def _last_expression(text: str) -> str | None:
    text = text.rstrip()
    text = text[:-_LONGEST_STATEMENT] + _SIGN_OFF.sub("", text[-_LONGEST_STATEMENT:])
    if display := _DISPLAY.search(text[-_LONGEST_STATEMENT:]):
        return _content(display)
    line = _DENIED.sub("", text.rpartition("\n")[2])
    stressed = [bold for bold in _BOLD.findall(line) if _QUANTITY.match(bold)]
    if len(stressed) == 1 and not _CORRECTS.search(line.rpartition("**")[2]):
        line = stressed[0]
    if not _MATHS.search(line):
        tail = _WORD_OR_EQUALS.split(line[-_LONGEST_STATEMENT:].rstrip(".!* "))[-1].strip(" *")
        if _FORMULA.search(tail) and tail.count("(") == tail.count(")"):
            return tail
    expressions = list(_MATHS_OR_NUMBER.finditer(line))
    return _content(expressions[-1]) or None if expressions else None


def gold_answer(gold: str) -> str | None:
    """The answer in a gold text, which may be a whole solution. None when there is none."""
    gold = keyboard_signs(reply_of(gold) or gold)
    if boxed := last_box(gold):
        return boxed[0]
    if stated := _last_marked(gold):
        return stated
    gold = gold.strip()
    if maths := _MATHS.fullmatch(gold.removesuffix(".")):
        gold = _content(maths)
    gold = re.sub(r"(?<=\})\.\Z", "", gold)
    # The LaTeX parser would accept a sentence, as a product of its letters.
    is_prose = _PROSE.search(gold) and "\\text" not in gold
    return None if is_prose else gold or None


def _tagged(content: str) -> str:
    if marked := _last_marked(content):
        return marked
    if maths := _MATHS.fullmatch(content.rstrip(".")):
        return _content(maths)
    is_sentence = _WORD.search(content) and "\\text" not in content and "\\begin" not in content
    return (is_sentence and _last_expression(content)) or content.strip("*").rstrip(".")


def _last_marked(text: str) -> str | None:
    boxed, end = last_box(text) or (None, 0)
    if (tag := last_tag(text)) and tag[1] > end:
        boxed, end = _tagged(tag[0]), tag[1]
    words = None
    for marker in reversed(list(_MARKER.finditer(text, end))):
        rest = text[marker.end() : marker.end() + _LONGEST_STATEMENT]
        # Any box after the last whole one is empty or cut off.
        if marker["check"] or BOX.search(rest):
            continue
        if listed := _MATHS_LIST.match(rest):
            return ", ".join(_content(maths) for maths in _MATHS.finditer(listed[0]))
        phrase = _SENTENCE_END.split(rest, maxsplit=1)[0].strip()
        if letter := _LETTER.match(phrase):
            return _content(letter)
        if phrase and not _WORD.search(phrase):
            return phrase.removeprefix("$")
        # After a box, "the answer is 3 more than before" and "the answer is right" are remarks.
        if (quantity := _QUANTITY.match(phrase)) and (marker["final"] or not boxed):
            return _content(quantity)
        if not words and len(phrase.split()) == 1:
            words = phrase
    return boxed or words


def _content(match: re.Match[str]) -> str:
    return next(group for group in match.groups() if group).strip()
