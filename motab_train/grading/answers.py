"""Finding the last answer in a response: the letters of options, a value, or words.

math-verify ranks answers by how they are marked, and merges the boxes of a paragraph. A student
that corrects itself needs them ranked by position, so math-verify only gets to compare.
"""

import re
from collections.abc import Iterator

from motab_train.grading import sentences
from motab_train.grading.notation import BOX, NAMES, keyboard_signs, last_box, last_tag, unmarked
from motab_train.grading.sentences import (
    ANSWER_ABROAD,
    LONGEST,
    MATHS,
    OR,
    Answer,
    Mention,
    closing,
)

# The reasoning, and the end of the turn.
_OPEN = re.compile(
    r"<(?:seed:)?think(?:ing)?>|◁think▷|\[THINK\]|<\|begin_of_thought\|>"
    r"|<\|channel\|>(?:analysis|commentary)|\Aanalysis(?=<\|message\|>|[A-Z])"
)
# Decoded without its special tokens, gpt-oss's header runs together as "assistantfinal".
_CLOSE = re.compile(
    r"</(?:seed:)?think(?:ing)?>|◁/think▷|\[/THINK\]|<\|end_of_thought\|>|assistantfinal"
    r"|<\|channel\|>final ?(?:<\|constrain\|>\w*)?<\|message\|>"
)
_END_OF_TURN = re.compile(r"(?:<[|\uff5c][\w\u2581]+[|\uff5c]>|</s>|<end_of_turn>|<eos>)\Z")

# The letters of options.
_SUPPOSING = r"\b(?:if|whether|suppose)"
_NAMED = r"(?i:(?:option|choice|letter|answer)s? ?:? ?)?"
_ONE = r"(?:\([A-Za-z]\)|\[[A-Z]\]|[A-Za-j](?![\dA-Za-z_À-ӿ'])(?!\.[a-z]\.))"
_LETTERS = re.compile(
    rf"{_NAMED}(?P<letters>{_ONE}(?:(?:,? (?:and|&) |\W*{OR} |, ?|/){_NAMED}(?![Ia] [a-z]){_ONE})*)"
    r"(?P<rest>.*)"
)
# What may follow a letter. Anything else makes it mathematics, as in C + 1 and C(5, 2).
_AFTER = re.compile(
    r"$|[).:,;!]|</|\s+(?:[(\d\\]|[-—] ?[^\W\d]{2}|- \d+ \w|[^\W\d])|[\u0900-\u1fff\u3040-\ud7ff]"
)
_ARTICLE = re.compile(
    r"[AIai] (?!(?:and|or|because|since|as|which|is|with|based|given|here|weil|car|porque)\b)"
    r"(?:[a-z]|(?<=a )\w)"
)
_OPERATOR = re.compile(r"\s*\\(?:cup|cap|cdot|times|le|ge|ne|in|subset|to|pm|sqrt|sin|cos|pi)")
_STATEMENT = re.compile(
    r"(?P<aside>\b(?:incorrect|wrong|another|other|next|first|second|last|possible|tempting"
    rf"|eliminated|excluded|rejected|remaining|{_SUPPOSING} the) )?"
    r"\b(?:answer|option|choice|(?<=correct )statement)s?\b"
    r"(?: (?:to|for) (?:the|this) \w+| here| letter)?[*\"]*"
    r"(?:,? (?:is|are|(?:would|should|must|(?:seems|appears) to) be)\b"
    r"(?: actually| therefore| thus| (?:most )?likely| probably| clearly)?\**:?| ?:| - | *\n)"
    rf"|{ANSWER_ABROAD}|故选:?|####",
    re.IGNORECASE,
)
_HINT = re.compile(
    r"(?<!not )(?<!n't )\b(?:choose|select|pick|go with|corresponds? to|match(?:es|ing)?|which is"
    r"|i\.e\.,?|so|therefore,?|thus,?|hence,?|it is|it's)\**:? (?=\W*(?:[Oo]ption|[Cc]hoice|[A-Z]"
    r"\W*$))|(?=(?:\(|\b)[A-Z]\W{0,3} is (?:the )?(?:correct|right|best|answer))|选"
    r"|\((?=option [A-Z]\)\W*\Z)",
    re.IGNORECASE | re.MULTILINE,
)
_DENIED = re.compile(r"\W*(?:is|are|would be|can be|cannot) (?:not|wrong|incorrect|false|ruled|be)")
_REVISION = re.compile(r"\b(?:however|wait|actually|but|no|mistake|instead)\b", re.IGNORECASE)
_OPTION_LINE = re.compile(r"(?:- )?\(?[A-Z][).:]")
_EXPLANATION = re.compile(r"#* ?(?:Explanation|Reason(?:ing)?|Rationale)\b")
_LETTER_EMPHASIS = re.compile(r"\*\*[^*\n]+\*\*|(?<!\w)\([A-Z]\)")
_LONGEST_CHOICE = 300

# Stated values and words.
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


def reply_of(response: str) -> str:
    """What follows the reasoning; nothing when the response stops inside it.

    A template may open the reasoning in the prompt, so a close needs no opening.
    """
    reply = _CLOSE.split(response)[-1]
    if _OPEN.search(reply):
        return ""
    reply = reply.strip()
    while end := _END_OF_TURN.search(reply, max(0, len(reply) - 64)):
        reply = reply[: end.start()].rstrip()
    return reply


def gold_answer(gold: str) -> str | None:
    """The answer in a gold text, which may be a whole solution. None when there is none."""
    gold = keyboard_signs(reply_of(gold) or gold)
    boxed = last_box(gold)
    if boxed:
        return boxed[0]
    stated = read_answer(gold, finished=False)
    if stated:
        return str(stated)
    gold = re.sub(r"(?<=\})\.\Z", "", _undelimited(gold.strip()))
    # The LaTeX parser would accept a sentence, as a product of its letters.
    is_prose = _PROSE.search(gold) and "\\text" not in gold
    if is_prose or not gold:
        return None
    return gold


def read_answer(reply: str, finished: bool = True, question: str = "") -> Answer | None:
    """The last boxed, tagged or stated value; without one, the value of the last line.

    A reply that never ended has no last line to fall back on.
    """
    reply = _OUTSIDE.sub(r"\2\1\4\3", _EMPHASIS.sub("", reply))
    *withdrawn, revised = _WITHDRAWN.split(reply)
    if withdrawn:
        answer = read_answer(revised, finished, question)
        if answer:
            return answer

    marked, end = _last_mark(reply)
    word = None
    for marker, rest in _statements(reply, end):
        if rest[:1].isalpha():
            rest = sentences.in_digits(rest[:40]) + rest[40:]
        phrase = _opening_phrase(rest)
        value = _opening_value(rest, phrase, may_be_remark=bool(marked) and not marker["final"])
        if value:
            before = reply[end : marker.end()][-LONGEST:]
            placed = Mention(value.value, len(before), len(before) + value.end)
            return sentences.answer_at(before + rest, placed)
        if not word and len(phrase.split()) == 1 and not _REMARK.match(phrase):
            word = phrase

    if marked and reply[end - 1] == ">":
        return _tagged_answer(marked, question)
    if marked:  # A box singles its value out from those before it.
        after = re.sub(r"^([.,]?)\s*(?:\$+|\\[)\]])", r"\1", reply[end : end + LONGEST])
        return sentences.answer_at(after, Mention(marked, 0, 0), joints="o")
    if word:
        return Answer(((word, ""),))
    return sentences.unmarked_answer(reply, question) if finished else None


def _opening_phrase(statement: str) -> str:
    phrase = _PHRASE_END.split(statement, maxsplit=1)[0].strip()
    phrase = phrase.removesuffix("\\(").rstrip("$ ")
    if phrase.count("}") > phrase.count("{"):
        return phrase.rstrip("}")
    return phrase


def _opening_value(statement: str, phrase: str, may_be_remark: bool) -> Mention | None:
    """The value that follows "the answer is". `phrase` is the statement's opening phrase."""
    first = next((found for found in sentences.mentions(statement) if found.start == 0), None)
    if first and (MATHS.match(statement) or first.end >= len(phrase)):
        return first
    if phrase and not _WORD.search(phrase):
        return Mention(phrase, 0, len(phrase))
    # After a box, "the answer is 3 more than before" is a remark, and with "=" it is work.
    if may_be_remark or "=" in phrase.partition("(")[0]:
        return None
    return first


def _tagged_answer(content: str, question: str) -> Answer:
    is_latex = "\\text" in content or "\\begin" in content
    is_sentence = bool(_WORD.search(content)) and not is_latex
    inner = read_answer(content, is_sentence, question)
    if inner:
        return inner
    value = _undelimited(content.strip("*").rstrip("."))
    return Answer(((value, ""),))


def last_statement(reply: str, expected: str) -> str | None:
    """The last boxed, tagged or stated answer, where `expected` is words and not mathematics."""
    marked, end = _last_mark(reply)
    for marker, rest in _statements(reply, end):
        line = rest.partition("\n")[0]
        line = unmarked(line.replace("**", "\0")).replace("\0", "**")  # Bold may end the phrase.
        kept = _length_of_expected(line, expected)
        phrase = (line[:kept] + _PHRASE_END.split(line[kept:], maxsplit=1)[0]).strip()
        is_remark = marked and not marker["final"] and _REMARK.match(phrase)
        if phrase and not is_remark:
            return phrase
    return marked


def _length_of_expected(line: str, expected: str) -> int:
    """How much of the line to keep whole, since the expected words may hold stops and commas."""
    if expected and line.casefold().startswith(expected.casefold()):
        return len(expected)
    initials = list(_INITIAL.finditer(line))[: len(_INITIAL.findall(expected))]
    return initials[-1].end() if initials else 0


def _last_mark(reply: str) -> tuple[str | None, int]:
    """The content and end of the last box or tag. A box inside a tag is the tag's answer."""
    box = last_box(reply) or (None, 0)
    tag = last_tag(reply)
    if tag is None or box[1] >= tag[1]:
        return box
    content, end = tag
    inner = last_box(content)
    return (inner[0] if inner else content), end


def _statements(reply: str, start: int) -> Iterator[tuple[re.Match[str], str]]:
    """Each "the answer is" and what follows it, the last first."""
    for marker in reversed(list(_MARKER.finditer(reply, start))):
        if not marker["check"]:  # Any box after the last whole one is empty or cut off.
            yield marker, BOX.split(reply[marker.end() : marker.end() + LONGEST])[0]


def _undelimited(text: str) -> str:
    maths = MATHS.fullmatch(text.removesuffix("."))
    return next(filter(None, maths.groups())).strip() if maths else text


def last_choice(response: str, finished: bool = True) -> str | None:
    """The letter, A to D, that a response to a multiple-choice question settles on."""
    letters = chosen_letters(keyboard_signs(response), finished)
    return letters if letters in ("A", "B", "C", "D") else None


def chosen_letters(reply: str, finished: bool) -> str | None:
    """The last letters that are boxed, tagged or stated; failing that, those the text points to."""
    stated: list[tuple[int, str]] = []
    hinted: list[tuple[int, str]] = []
    for pattern in (_STATEMENT, _HINT):
        for mark in pattern.finditer(reply):
            letters = _letters_after(reply, mark.end())
            if not letters:
                continue
            if pattern is _STATEMENT and not mark["aside"]:
                stated.append((mark.end(), letters))
            else:
                hinted.append((mark.end(), letters))

    value_ends = []
    for content, end in filter(None, (last_box(reply), last_tag(reply))):
        opening = opening_letters(content)
        if opening:
            stated.append((end, opening[0]))
        else:
            value_ends.append(end)
    if not stated:
        stated = _boxed_before_a_value(reply)

    if not stated and not (finished and closing(reply)):
        return None
    if not stated and not hinted:
        return _unmarked_letters(reply)
    position, letters = max(stated or hinted)
    # "The answer is C: [12]" agrees with itself; "[C]. However, [12]" has moved on.
    withdrawn = any(_REVISION.search(reply, position, end) for end in value_ends)
    return None if withdrawn else letters


def opening_letters(text: str) -> tuple[str, str] | None:
    """The letters with which a text such as "(C) 12 m" or "A and C" opens, and what follows."""
    text = unmarked(text[:_LONGEST_CHOICE])
    match = _LETTERS.match(text)
    if not match or _ARTICLE.match(text):
        return None
    letters, rest = match["letters"], match["rest"]
    if letters[-1] not in ")]" and (not _AFTER.match(rest) or _OPERATOR.match(rest)):
        return None
    if letters[-1] == ")" and re.match(r"[(^_]| ?[+*/=]", rest):
        return None
    found = re.findall(r"\b[A-Za-z]\b", letters) + re.findall(rf"^[^.]*{OR} \(([A-Z])\)", rest)
    return "".join(dict.fromkeys(found)).upper(), rest.lstrip(").:,; ")


def _letters_after(reply: str, position: int) -> str | None:
    following = reply[position : position + _LONGEST_CHOICE]
    lines = [line for line in following.split("\n") if unmarked(line)]
    if not lines:
        return None
    is_list = len(lines) > 1 and all(map(_is_option_line, lines[:2]))
    if is_list and unmarked(lines[0]) < unmarked(lines[1]):
        return None  # "The options are:", and then all of them.
    opening = opening_letters(unmarked(lines[0]).replace('"', ""))
    if not opening or _DENIED.match(opening[1]):
        return None
    return opening[0]


def _boxed_before_a_value(reply: str) -> list[tuple[int, str]]:
    """The end and the letters of the last box but one, if it holds letters."""
    before_last_box = reply[: max(0, reply.rfind("\\boxed"))]
    box = last_box(before_last_box)
    if not box:
        return []
    content, end = box
    opening = opening_letters(content)
    return [(end, opening[0])] if opening else []


def _is_option_line(line: str) -> bool:
    return bool(_OPTION_LINE.match(unmarked(line)))


def _unmarked_letters(reply: str) -> str | None:
    """A letter that opens the last or first line, or the only one that the last line stresses."""
    lines = [line for line in reply.split("\n") if unmarked(line)]
    if not lines:
        return None
    is_list = sum(map(_is_option_line, lines)) > 1
    for line in (lines[-1], lines[0]):
        opening = opening_letters(line)
        if not opening or _DENIED.match(opening[1]):
            continue
        letters, rest = opening
        is_heading = line is lines[0] and len(lines) > 1 and _EXPLANATION.match(unmarked(lines[1]))
        if not rest or (_is_option_line(line) and (is_heading or not is_list)):
            return letters

    if _is_option_line(lines[-1]) or re.search(
        r"\b(?:not|wrong|incorrect|whether)\b|\?", lines[-1]
    ):
        return None
    openings = map(opening_letters, _LETTER_EMPHASIS.findall(closing(reply)))
    stressed = {opening[0] for opening in openings if opening}
    return stressed.pop() if len(stressed) == 1 else None
