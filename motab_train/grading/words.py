"""Answers that are words, which math-verify would read as products of their letters."""

import re
import unicodedata

from motab_train.grading.answers import last_statement
from motab_train.grading.notation import NAMES, keyboard_signs, unmarked
from motab_train.grading.sentences import OR, SENTENCE_END, in_digits

_LETTER = r"(?:[^\W\d_]|[\u0900-\u0963\u0980-\u0e4e])"  # \w leaves out Indic and Thai vowel signs
_WORDS = re.compile(
    r"(?:[A-Z]\. ?)*[^\W\d_]{2,}(?:[ '-][^\W\d_]+|[,.] [^\W\d_]+)*"
    r"|[^\W\d_](?: [^\W\d_]{2,})+|(?:[A-Z]\.)+[A-Z]"
)
_FORMULA = re.compile(
    r"(?=.*[A-Za-z)]\d)(?:\(?[A-Z][a-z]?\)?(?:[2-9]|[1-9]\d++)?+(?:\)\d*)?)+(?:\d?[+-])?"
)
_HAS_WORD = re.compile(rf"(?<![\\\w])(?!(?:{NAMES})\b)[^\W\d_]{{3,}}|\w&\w")
_MATHEMATICS = re.compile(rf"(?:{NAMES})\b.*|.*[\u0370-\u03ff²³¹\u2070-\u209f¼-¾].*|[a-z]{{2}}-.*")
_SHORT_WORDS = "am an as at be by do go he if in is it me my no of on or so to up us we".split()  # noqa: SIM905
_SYNONYMS = {"true": "yes", "false": "no"}
_YES_OR_NO = re.compile(rf"(yes|no|true|false)(?:[,.:;!]| -|$)(?!\W*{OR})", re.IGNORECASE)
_LEAD_IN = re.compile(r"^(?:(?:So|Therefore|Thus|Hence),?|(?:Based on|According to) [\w ]+,) ")
_MONTH_FIRST = re.compile(
    r"\b((?:jan|febr)uary|march|april|may|june|july|august|october|(?:sept|nov|dec)ember) (\d\d?)\b"
)
# The parts of a sentence that can be its answer: "It falls on Monday", "Paris is the capital".
_COMPLEMENT = re.compile(
    r".*(?:\b(?:is|are|was|were|be|on|in|at|get|gives|becomes|called)\b:?|[Aa]nswer:) (.+)"
)
_SUBJECT = re.compile(r"(.+?) (?:is|are|was|were) the .*")
_HEDGE = re.compile(rf"\b(?:not|never|nor|if|whether|wrong|incorrect)\b|n't|\?|{OR}", re.IGNORECASE)
_REVISION = re.compile(r"\b(?:however|wait|actually|but|no|instead|so|then|will)\b|therefore", re.I)
_ADDITION = re.compile(r" \([^(]*\)\.?$|, (?:not|which|rather than) .*")
_BOLD = re.compile(r"\*\*([^*\n]+)(?<!:)\*\*(?!:)")


def is_words(text: str) -> bool:
    """Whether only its spelling can match it, as with a name or a chemical formula."""
    plain = unmarked(text).rstrip(".")
    is_name = _WORDS.fullmatch(plain) and not _MATHEMATICS.fullmatch(plain)
    return bool(is_name or _FORMULA.fullmatch(_symbols(text)))


def has_word(text: str) -> bool:
    return bool(_HAS_WORD.search(unmarked(text)))


def may_be_product(gold: str, given: str) -> bool:
    """Whether a word such as `xy` is rather mathematics, so that `yx` and `x y` equal it."""
    if not re.fullmatch("[A-Za-z]{2,4}", gold):
        return False
    is_name = gold.isupper() or re.fullmatch("(?:[A-Z][a-z]){2}", gold)  # AB, NaCl
    return not is_words(given) or (_is_symbols(gold) and not is_name)


def spelled_number(text: str) -> str:
    """12 for "twelve"; any other text as it is."""
    plain = unmarked(text)
    digits = in_digits(plain)
    return digits if digits != plain and re.fullmatch(r"(?:negative )?\d+", digits) else text


def same_words(gold: str, given: str) -> bool:
    """Equal but for fonts, case, punctuation, an article, "and" and the order of day and month."""
    letters = unmarked(gold)
    if letters.isalpha() and letters.isupper() and re.sub("[ ,]", "", unmarked(given)) == letters:
        return True  # An order, written A, C, B.
    if _is_symbols(gold):
        return _symbols(gold) == _symbols(given)
    plain_gold = _plain(gold)
    return bool(plain_gold) and plain_gold == _plain(given)


def stated_words(gold: str, reply: str, finished: bool) -> str | None:
    """The words that a reply gives as its answer. `gold` tells how much of a sentence to take."""
    statement = last_statement(reply, gold)
    if not statement and not finished:
        return None
    lines = [unmarked(line) for line in (statement or reply).split("\n")]
    lines = [line for line in lines if line]
    if not lines:
        return None
    if _plain(gold) in ("yes", "no"):
        last_sentence = SENTENCE_END.split(lines[-1])[-1]
        verdict = _YES_OR_NO.match(_LEAD_IN.sub("", last_sentence)) or _YES_OR_NO.match(lines[0])
        if verdict:
            return verdict[1]
    candidates = _phrases(lines[-1])
    if not statement:
        candidates += _only_bold_phrase(reply)
    return next((text for text in candidates if same_words(gold, text)), statement)


def _phrases(line: str) -> list[str]:
    """The parts of a last line that may be its answer."""
    *earlier, last = SENTENCE_END.split(line)
    sentences = [last]
    # A last sentence that opens with a pronoun only adds to the one before it.
    if re.match(r"(?:Its?|This|They|S?[Hh]e) ", last) and not _REVISION.search(last):
        sentences += earlier[-1:]
    phrases = [line]
    for sentence in sentences:
        sentence = _ADDITION.sub("", sentence)
        if _HEDGE.search(sentence):
            break
        parts = (_COMPLEMENT.fullmatch(sentence), _SUBJECT.fullmatch(sentence))
        phrases.append(sentence)
        phrases += [part[1] for part in parts if part]
    return phrases


def _only_bold_phrase(reply: str) -> list[str]:
    """Empty if there are several, or if the reply hedges it or goes back on it."""
    pieces = _BOLD.split(reply)
    if len(pieces) != 3:
        return []
    before, bold, after = pieces
    around = SENTENCE_END.split(before)[-1] + SENTENCE_END.split(after)[0]
    if _HEDGE.search(around) or _REVISION.search(after):
        return []
    return [bold]


def _symbols(text: str) -> str:
    flat = keyboard_signs(unicodedata.normalize("NFKC", unmarked(text)))
    return re.sub(r"[ _^]|\.$", "", flat)


def _is_symbols(gold: str) -> bool:
    """Whether the case of its letters matters, as in CO, mR and H2O."""
    text = _symbols(gold)
    is_short = len(text) == 2 and text.lower() not in _SHORT_WORDS
    is_product = is_short or re.search("[a-z][A-Z]|^[^aeiouyAEIOUY]*$", text)
    return bool(_FORMULA.fullmatch(text) or (re.fullmatch("[A-Za-z]{2,4}", text) and is_product))


def _plain(text: str) -> str:
    text = unicodedata.normalize("NFKC", in_digits(unmarked(text))).casefold()
    text = re.sub(r"(?<=\d)(?:st|nd|rd|th)\b", "", text)
    text = _MONTH_FIRST.sub(r"\2 \1", text)
    # Signs and decimal points stay, since they change a number.
    words = re.findall(
        rf"(?:(?<!\w)-)?\d+(?:[.,/]\d+)*|{_LETTER}+|[-+*/^=<>](?= |$|\d)|[+^=<>]", text
    )
    if len(words) > 1 and words[0] in ("a", "an", "the"):
        del words[0]
    if len(words) > 1:
        words = [word for word in words if word != "and"]
    return " ".join(_SYNONYMS.get(word, word) for word in words)
