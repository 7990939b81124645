r"""Finding the last answer in a text.

math-verify ranks answers by how they are marked, and merges the boxes of a paragraph. A student
that corrects itself needs them ranked by position, so math-verify only gets to compare.
"""

import re
from collections.abc import Iterator

from motab_train.evaluation import _sentences as sentences
from motab_train.evaluation._sentences import ANSWER_ABROAD, LONGEST, MATHS, OR, Answer, Mention
from motab_train.evaluation.choices import _SUPPOSING, chosen_letters
from motab_train.evaluation.marks import BOX, last_box, last_tag, unmarked
from motab_train.evaluation.notation import NAMES, keyboard_signs
from motab_train.evaluation.reply import reply_of

_MARKER = re.compile(
    rf"(?:(?P<check>(?:\b(?:check|verify)(?:ing)?|(?:not|n't) think|{_SUPPOSING}) \w+ )?"
    r"(?P<final>final\s+)?"
    r"\banswer[*}]*(?:\s+(?:is|should be)\b(?: actually)?\**:?|\s*:)"
    rf"|{ANSWER_ABROAD}|final answer\**(?=\n)|####(?= *\$?-?[\d,./]+ *$))(?:[\s*}}]|\\[ ,;])*"
    r"(?:(?:about|approximately|exactly|equal to) )?",
    re.IGNORECASE | re.MULTILINE,
)
_PHRASE_END = re.compile(
    rf"(?:[.!](?:[\s*]|$)|, (?=[a-z]{{2,}} ))(?!\W*{OR})|\n|\*\*(?![-(\d]|\W*{OR})|</|<\|"
    r"| because | since | \(?(?:i\.e|e\.g)\.|\\[\])]"
)
_WORD = re.compile(
    rf"(?<![\\A-Za-z])(?!(?:{NAMES}|and|or)(?![A-Za-z]))[A-Za-z]{{2,}}|[\u0400-\u1fff\u3040-\ud7ff]"
)
_PROSE = re.compile(r"(?:(?<![\\A-Za-z])[A-Za-z]{2,}[,.]?\s+){4}")
_REMARK = re.compile(
    r"(?:indeed |also |still )?(?:right|correct|valid|consistent|confirmed|verified|reasonable"
    r"|the same|unchanged|as|in|given|based|because)\b"
)
_EMPHASIS = re.compile(
    r"</?(?:[biu]|em|strong)>|(?<!\S)_+(?=\d+_)|(?<=\d)_+(?![^\s.,])|\B`\b|\b`\B"
)
# A sign or a whole part belongs inside the markup that follows it: -**8**, and 1 $\frac{2}{3}$.
_OUTSIDE = re.compile(r"((?<!\S)(?:-|negative ))(\*\*)(?=\$?\d)|(?<!\S)(\d+) (\$)(?=\\d?frac\{\d)")
_WITHDRAWN = re.compile(
    r"\nHowever,\n|\bthat(?:'s| is| was) (?:wrong|incorrect)|I made a mistake|Wait, no\b"
)
_INITIAL = re.compile(r"\b[A-Z]\.")


def last_answer(response: str) -> str | None:
    """The last boxed, tagged or stated answer; without one, the last line's last expression."""
    return str(answer) if (answer := _answer(keyboard_signs(response))) else None


def last_choice(response: str, finished: bool = True) -> str | None:
    """The letter, A to D, that a response to a multiple-choice question settles on."""
    letters = chosen_letters(keyboard_signs(response), finished)
    return letters if letters in ("A", "B", "C", "D") else None


def last_statement(reply: str, expected: str) -> str | None:
    """The last boxed, tagged or stated answer, where `expected` is words and not mathematics."""
    marked, end = _last_mark(reply)
    for marker, rest in _statements(reply, end):
        line = unmarked(rest.partition("\n")[0].replace("**", "\0")).replace("\0", "**")
        # The expected words may hold a full stop or a comma of their own.
        skip = len(expected) if line.casefold().startswith(expected.casefold()) else 0
        if initials := _INITIAL.search(expected) and list(_INITIAL.finditer(line)):
            skip = skip or initials[: len(_INITIAL.findall(expected))][-1].end()
        phrase = (line[:skip] + _PHRASE_END.split(line[skip:], maxsplit=1)[0]).strip()
        if phrase and not (marked and not marker["final"] and _REMARK.match(phrase)):
            return phrase
    return marked


def gold_answer(gold: str) -> str | None:
    """The answer in a gold text, which may be a whole solution. None when there is none."""
    gold = keyboard_signs(reply_of(gold) or gold)
    if boxed := last_box(gold):
        return boxed[0]
    if stated := _answer(gold, finished=False):
        return str(stated)
    gold = re.sub(r"(?<=\})\.\Z", "", _undelimited(gold.strip()))
    # The LaTeX parser would accept a sentence, as a product of its letters.
    is_prose = _PROSE.search(gold) and "\\text" not in gold
    return None if is_prose else gold or None


def _answer(reply: str, finished: bool = True, question: str = "") -> Answer | None:
    """Takes a reply apart. One that never ended has no last line to fall back on."""
    reply = _OUTSIDE.sub(r"\2\1\4\3", _EMPHASIS.sub("", reply))
    *earlier, revised = _WITHDRAWN.split(reply)
    if earlier and (answer := _answer(revised, finished, question)):
        return answer
    marked, end = _last_mark(reply)
    word = None
    for marker, rest in _statements(reply, end):
        rest = sentences.in_digits(rest[:40]) + rest[40:] if rest[:1].isalpha() else rest
        phrase = _PHRASE_END.split(rest, maxsplit=1)[0].strip().removesuffix("\\(").rstrip("$ ")
        phrase = phrase.rstrip("}") if phrase.count("}") > phrase.count("{") else phrase
        first = next((m for m in sentences.mentions(rest) if m.start == 0), None)
        if not (first and (MATHS.match(rest) or first.end >= len(phrase))):
            if phrase and not _WORD.search(phrase):
                first = Mention(phrase, 0, len(phrase))
            # After a box, "the answer is 3 more than before" is a remark, and with "=" it is work.
            elif (marked and not marker["final"]) or "=" in phrase.partition("(")[0]:
                first = None
        if first:
            before = reply[end : marker.end()][-LONGEST:]
            at = Mention(first.value, len(before), len(before) + first.end)
            return sentences.answer_at(before + rest, at)
        if not word and len(phrase.split()) == 1 and not _REMARK.match(phrase):
            word = phrase
    if marked and reply[end - 1] == ">":
        is_sentence = _WORD.search(marked) and "\\text" not in marked and "\\begin" not in marked
        inner = _answer(marked, bool(is_sentence), question)
        return inner or Answer(((_undelimited(marked.strip("*").rstrip(".")), ""),))
    if marked:  # A box singles its value out from those before it.
        after = re.sub(r"^([.,]?)\s*(?:\$+|\\[)\]])", r"\1", reply[end : end + LONGEST])
        return sentences.answer_at(after, Mention(marked, 0, 0), joints="o")
    if word:
        return Answer(((word, ""),))
    return sentences.unmarked_answer(reply, question) if finished else None


def _last_mark(reply: str) -> tuple[str | None, int]:
    """The content and end of the last box or tag. A box inside a tag is the tag's answer."""
    box, tag = last_box(reply) or (None, 0), last_tag(reply) or (None, 0)
    return box if box[1] >= tag[1] else ((last_box(tag[0] or "") or tag)[0], tag[1])


def _statements(reply: str, start: int) -> Iterator[tuple[re.Match[str], str]]:
    """Each "the answer is" and what follows it, the last first."""
    for marker in reversed(list(_MARKER.finditer(reply, start))):
        if not marker["check"]:  # Any box after the last whole one is empty or cut off.
            yield marker, BOX.split(reply[marker.end() : marker.end() + LONGEST])[0]


def _undelimited(text: str) -> str:
    maths = MATHS.fullmatch(text.removesuffix("."))
    return next(filter(None, maths.groups())).strip() if maths else text
