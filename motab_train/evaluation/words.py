"""Answers that are words, which math-verify would read as products of their letters."""

import re
import unicodedata

from motab_train.evaluation.answers import last_statement
from motab_train.evaluation.marks import unmarked
from motab_train.evaluation.notation import NAMES

_WORDS = re.compile(
    r"(?:[A-Z]\. ?)*[^\W\d_]{2,}(?:[ '-][^\W\d_]+|[,.] [^\W\d_]+)*"
    r"|[^\W\d_](?: [^\W\d_]{2,})+|(?:[A-Z]\.)+[A-Z]"
)
_HAS_WORD = re.compile(rf"(?<![\\\w])(?!(?:{NAMES})\b)[^\W\d_]{{3,}}")
_MATHEMATICS = re.compile(rf"(?:{NAMES})\b.*|.*[\u0370-\u03ff²³¹\u2070-\u209f¼-¾].*|[a-z]{{2}}-.*")
_SHORT_WORDS = "am an as at be by do go he if in is it me my no of on or so to up us we".split()  # noqa: SIM905
_SMALL_NUMBERS = (  # noqa: SIM905
    "zero one two three four five six seven eight nine ten eleven twelve thirteen fourteen "
    "fifteen sixteen seventeen eighteen nineteen twenty"
).split()
_SYNONYMS = {"true": "yes", "false": "no"} | {w: str(n) for n, w in enumerate(_SMALL_NUMBERS)}
_YES_OR_NO = re.compile(r"(yes|no|true|false)(?:[,.:;!]| -|$)", re.IGNORECASE)
_LEAD_IN = re.compile(r"^(?:(?:So|Therefore|Thus|Hence),?|(?:Based on|According to) [\w ]+,) ")
_MONTH_FIRST = re.compile(
    r"\b((?:jan|febr)uary|march|april|may|june|july|august|october|(?:sept|nov|dec)ember) (\d\d?)\b"
)
# The parts of a sentence that can be its answer: "It falls on Monday", "Paris is the capital".
_COMPLEMENT = re.compile(r".*\b(?:is|are|was|were|be|on|in|at|get|gives|becomes)\b:? (.+)")
_SUBJECT = re.compile(r"(.+?) (?:is|are|was|were) the .*")
_DOUBT = re.compile(r"\b(?:not|never|or|nor|if|wrong|incorrect)\b|n't|\?", re.IGNORECASE)


def is_words(text: str) -> bool:
    text = unmarked(text).rstrip(".")
    return bool(_WORDS.fullmatch(text)) and not _MATHEMATICS.fullmatch(text)


def has_word(text: str) -> bool:
    return bool(_HAS_WORD.search(unmarked(text)))


def may_be_product(gold: str, given: str) -> bool:
    """Whether a word such as `xy` is rather mathematics, so that `yx` and `x y` equal it."""
    if not re.fullmatch("[A-Za-z]{2,4}", gold):
        return False
    if not is_words(given):
        return True
    is_short = len(gold) == 2 and gold not in _SHORT_WORDS
    return gold.islower() and (is_short or not set(gold) & set("aeiou"))


def spelled_number(text: str) -> str:
    """12 for "twelve"; any other text as it is."""
    word = unmarked(text).casefold()
    return _SYNONYMS[word] if word in _SMALL_NUMBERS else text


def same_words(gold: str, given: str) -> bool:
    """Equal but for fonts, case, punctuation, an article, "and" and the order of day and month."""
    letters = unmarked(gold)
    if letters.isalpha() and letters.isupper() and re.sub("[ ,]", "", unmarked(given)) == letters:
        return True  # An order, written A, C, B.
    return _plain(gold) == _plain(given) != ""


def stated_words(gold: str, reply: str) -> str | None:
    """The words that a reply gives as its answer. `gold` tells how much of a sentence to take."""
    statement = last_statement(reply, gold)
    lines = [text for line in (statement or reply).split("\n") if (text := unmarked(line))]
    if not lines:
        return None
    candidates = [lines[-1], re.sub(r" ?\(.*\)\.?$", "", lines[-1])]
    sentence = re.split(r"(?<=[.!?])(?<!\b[A-Z]\.) ", lines[-1])[-1]
    if _plain(gold) in ("yes", "no"):
        for text in (_LEAD_IN.sub("", sentence), lines[0]):
            if verdict := _YES_OR_NO.match(text):
                return verdict[1]
    if not _DOUBT.search(sentence):
        parts = (_COMPLEMENT.fullmatch(sentence), _SUBJECT.fullmatch(sentence))
        candidates += [part[1] for part in parts if part]
    if not statement:
        candidates += [sentence, *re.findall(r"\*\*(.+?)\*\*\W*\Z", reply[-200:])]
    return next((text for text in candidates if same_words(gold, text)), statement)


def _plain(text: str) -> str:
    text = unicodedata.normalize("NFKC", unmarked(text)).casefold()
    text = _MONTH_FIRST.sub(r"\2 \1", re.sub(r"(?<=\d)(?:st|nd|rd|th)\b", "", text))
    # Signs and decimal points stay, since they change a number.
    words = re.findall(
        r"(?:(?<!\w)-)?\d+(?:[.,/]\d+)*|[^\W\d_]+|[-+*/^=<>](?= |$|\d)|[+^=<>]", text
    )
    if len(words) > 1 and words[0] in ("a", "an", "the"):
        del words[0]
    return " ".join(_SYNONYMS.get(word, word) for word in words if word != "and" or len(words) == 1)
