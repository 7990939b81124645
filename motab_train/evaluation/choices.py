"""Finding the option that a reply settles on."""

import re

from motab_train.evaluation._sentences import ANSWER_ABROAD, OR, closing
from motab_train.evaluation.marks import last_box, last_tag, unmarked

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
_EMPHASIS = re.compile(r"\*\*[^*\n]+\*\*|(?<!\w)\([A-Z]\)")
_LONGEST = 300


def opening_letters(text: str) -> tuple[str, str] | None:
    """The letters with which a text such as "(C) 12 m" or "A and C" opens, and what follows."""
    text = unmarked(text[:_LONGEST])
    if not (match := _LETTERS.match(text)) or _ARTICLE.match(text):
        return None
    letters, rest = match["letters"], match["rest"]
    if letters[-1] not in ")]" and (not _AFTER.match(rest) or _OPERATOR.match(rest)):
        return None
    if letters[-1] == ")" and re.match(r"[(^_]| ?[+*/=]", rest):
        return None
    found = re.findall(r"\b[A-Za-z]\b", letters) + re.findall(rf"^[^.]*{OR} \(([A-Z])\)", rest)
    return "".join(dict.fromkeys(found)).upper(), rest.lstrip(").:,; ")


def chosen_letters(reply: str, finished: bool = True) -> str | None:
    """The last letters that are boxed, tagged or stated; failing that, those the text points to."""
    stated: list[tuple[int, str]] = []
    hinted: list[tuple[int, str]] = []
    for pattern in (_STATEMENT, _HINT):
        for mark in pattern.finditer(reply):
            if letters := _letters_after(reply, mark.end()):
                sure = pattern is _STATEMENT and not mark["aside"]
                (stated if sure else hinted).append((mark.end(), letters))
    value_ends = []
    for content, end in filter(None, (last_box(reply), last_tag(reply))):
        if opening := opening_letters(content):
            stated.append((end, opening[0]))
        else:
            value_ends.append(end)
    if not stated and (earlier := _boxed_before_a_value(reply)):
        stated.append(earlier)
    if not (stated or (finished and closing(reply))):
        return None
    if not (found := stated or hinted):
        return _unmarked_letters(reply)
    position, letters = max(found)
    # "The answer is C: [12]" agrees with itself; "[C]. However, [12]" has moved on.
    withdrawn = any(_REVISION.search(reply, position, end) for end in value_ends)
    return None if withdrawn else letters


def _letters_after(reply: str, position: int) -> str | None:
    lines = [line for line in reply[position : position + _LONGEST].split("\n") if unmarked(line)]
    is_list = len(lines) > 1 and all(map(_is_option_line, lines[:2]))
    if not lines or (is_list and unmarked(lines[0]) < unmarked(lines[1])):
        return None  # "The options are:", and then all of them.
    opening = opening_letters(unmarked(lines[0]).replace('"', ""))
    return opening[0] if opening and not _DENIED.match(opening[1]) else None


def _boxed_before_a_value(reply: str) -> tuple[int, str] | None:
    box = last_box(reply[: max(0, reply.rfind("\\boxed"))])
    return (box[1], opening[0]) if box and (opening := opening_letters(box[0])) else None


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
        apart = line is lines[0] and len(lines) > 1 and _EXPLANATION.match(unmarked(lines[1]))
        if not opening[1] or (_is_option_line(line) and (apart or not is_list)):
            return opening[0]
    stressed = {o[0] for text in _EMPHASIS.findall(closing(reply)) if (o := opening_letters(text))}
    doubted = _is_option_line(lines[-1]) or re.search(
        r"\b(?:not|wrong|incorrect|whether)\b|\?", lines[-1]
    )
    return stressed.pop() if len(stressed) == 1 and not doubted else None
