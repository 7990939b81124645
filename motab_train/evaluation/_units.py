"""Parting a value from its unit, and whether two units agree. Nothing is converted."""

import re
from collections import Counter

from motab_train.evaluation.marks import unmarked

# Commas part the units, and spaces the spellings of one.
_METRIC = (
    "m meter metre 米,g gram 克,s sec second 秒,L l liter litre 升,N newton,J joule,W watt,V volt,"
    "A ampere amp,Pa pascal,Hz hertz,eV,mol mole,Ω ohm,cal calorie,C coulomb,F farad,Wh,B byte"
)
_OTHERS = (
    "$ dollar usd,€ euro eur,¥ yen yuan 元,₹ rupee,¢ cent,lb pound £,% percent,° degree deg 度,"
    "rad radian,min minute 分钟,h hr hour 小时,day 天,week,month,year yr,inch inches in,K kelvin,"
    "ft foot feet,yd yard,mi mile,oz ounce,gal gallon,cup,ton tonne,acre,hectare,atm,bar,torr,psi"
)
_PREFIXES = ",k kilo 千,c centi 厘,m milli 毫,μ micro,n nano,M mega,G giga,T tera"
_UNITS = {
    before + name: prefix.split(" ")[0] + unit.split()[0]
    for units, prefixes in ((_METRIC, _PREFIXES), (_OTHERS, ""))
    for unit in units.split(",")
    for prefix in prefixes.split(",")
    for name in unit.split()
    for before in prefix.split(" ")
}
# The units of each dimension, from the largest down.
_LADDERS = "year month week day h min s,mi yd ft inch,km m cm mm,ton lb oz,kg g,gal cup,L mL,$ ¢"
_RESPELLED = {
    r"\^?\\(?:circ|degree)": "°", r"\\Omega": "Ω", r"(?:\\mu|µ) ?": "μ", r"\\cdot|\\": " ",
    r"(?:°|degrees?) ?C\b": "° celsius", r"(?:°|degrees?) ?F\b": "° fahrenheit", "per cent": "%",
    r"\b(?:square|sq\.?) (\w+)": r"\1^2", r"\b(?:cubic|cu\.?) (\w+)": r"\1^3", "²| squared": "^2",
    "³| cubed": "^3", r"\bmph\b": "mi/h", r"\bkm?ph\b": "km/h", r"\b(?:per|an?|each) ": "/",
    r"\bin (?=\w)|\bunits?\b": "of ", r"^ *(more|fewer|whole|full|extra) (\w+)": r"\2 \1",
}  # fmt: skip
# Each group is one of the opposites, and each pattern is compared by itself.
_OPPOSITES = (
    r"\b(?:(increas|ris[ei]|rose|gain|profit|more|up(?:ward|\b)|higher|gr[eo]w|above)"
    r"|(decreas|drop|f[ae]ll|los[st]|less|fewer|down|lower|reduc|declin|below))",
    r"(north)|(south)|(?<!l)(east)|(?<!lo)(west)",
    r"\b(?:(left)|(right))",
    r"\b(?:(forward)|(backward))",
    r"\b(?:(earl[yi])|(later?\b))",
    r"\b(?:(older|taller|longer|heavier|faster)|(younger|shorter|lighter|slower))",
    r"((?:counter|anti)[- ]?clockwise)|(clockwise)",
    r"(?<!I )\b(?:(a\.? ?m|morning)|(p\.? ?m|afternoon|evening|night))\b",
    r"\b(?:(b\.?c\.?e?)|(a\.?d|c\.?e))\b",
    r"(celsius)|(fahrenheit)",
)
# Where a unit may begin, what all of it may hold, and the words that need no \text{} to be one.
_START = re.compile(
    r"(?<=[\w})\]])(?:(?P<marked> *(?:\\text\b|\^\{?\\circ|\\?[%$€£¢])|(?<=[\dA-F)])_(?=\{?\d))"
    r"|(?:(?<=[\d}])| +)(?=\(?[^\W\d_]|\\Omega|\\mu))"
)
_WORDS = re.compile(
    r"(?!.*\b(?:or|not|than|maybe|factorial)\b)(?:base[ -]?\d+|\^-?\d|[^\d=+^_<>])+"
)
_BARE = re.compile(
    r"(?!more|less|fewer|times|plus|minus)(?:[a-z]{4,}|[^\x00-\u036f]+|[ap]m?|[AP]M?|st|nd|rd|th"
    r"|BCE?|AD|CE|men|up|of)"
)
_DIGITS = re.compile(r"\(?-?(?:\d|[A-F]{2}|[A-F]\d)[\d.A-F]*\)?")
_VARIABLE = re.compile(r"(?<![\\A-Za-z])[A-Za-z]")


def split_unit(latex: str, glued: bool = True) -> tuple[str, str]:
    """The value and the unit. `glued` says that the m of `5m` is a unit, and not a variable."""
    for start in _START.finditer(latex, max(0, len(latex) - 80)):
        value, rest = latex[: start.start()], latex[start.start() :]
        unit = _respelled(rest)
        if value.count("{") != value.count("}") or not _WORDS.fullmatch(unit):
            continue
        if rest[0] == "_":  # A base, unless it is the subscript of a variable.
            return (value, unit) if _DIGITS.fullmatch(value) else (latex, "")
        first, *others = re.findall(r"[^\W\d_]+|[%°$€£¢]", unit) or [""]
        is_known = _name(first) or (_BARE.fullmatch(first) and (len(first) > 1 or others == ["m"]))
        if start["marked"] and (is_known or len(first) > 1):
            return value, unit
        is_algebra = _VARIABLE.search(value) or re.search(r"\b[^\W\d] [^\W\d]\b", unit)
        if not start[0] and first.isascii() and (len(first) == 1 or first == "mg"):
            is_known = is_known and (others == ["m"] or (glued and first in "mg s h l L"))
        if is_known and not is_algebra and all(len(w) > 1 or _name(w) for w in others):
            return value, unit
    return latex, ""


def read_unit(words: str, before: str = "") -> dict[str, object]:
    """What the words after a value say of it. A direction may also come `before` it."""
    words = _respelled(words)
    found: dict[str, object] = {"measure": _measure(words)}
    found["base"] = re.findall(r"base\W?(\d+)", words)
    for pattern in _OPPOSITES:
        matches = (list(re.finditer(pattern, text, re.IGNORECASE)) for text in (words, before))
        found[pattern] = {match.lastindex for match in next(filter(None, matches), [])}
    return {aspect: value for aspect, value in found.items() if value}


def agree(first: dict[str, object], second: dict[str, object]) -> bool:
    return all(first[aspect] == second[aspect] for aspect in first.keys() & second.keys())


def are_parts(first: str, second: str) -> bool:
    """Whether two units in a row make one quantity, as in "1 hour 45 minutes"."""
    names = [_name(first), _name(second)]
    return any([u for u in ladder.split() if u in names] == names for ladder in _LADDERS.split(","))


def _respelled(words: str) -> str:
    words = unmarked(re.sub(r"^ *_", "base ", words).replace("$", " dollar "))
    for pattern, spelling in _RESPELLED.items():
        words = re.sub(pattern, spelling, words)
    return words.strip()


def _name(word: str) -> str | None:
    loose = word.lower() if len(word) > 1 else word
    return _UNITS.get(word) or _UNITS.get(loose) or _UNITS.get(re.sub(r"(?<=..)s$", "", loose))


def _measure(words: str) -> dict[str, int]:
    """The power of each unit that opens the words, or else the things that are counted."""
    powers: Counter[str] = Counter()
    sign = 1
    for slash, word, power in re.findall(r"(/)? ?([^\W\d_]+|[%°€£¥₹¢,])(?:\^(-?\d))?", words):
        name, sign = _name(word), -1 if slash else sign
        if not name or (slash and not powers):
            is_plural = re.fullmatch(r"\w{2,}[^siu](?<!ward)s", word)
            return dict(powers) or ({word.lower(): 1} if is_plural else {})
        if name in "$€¥₹¢" and not powers:  # "$18 a day" answers as "$18" does.
            return {name: 1}
        powers[name] += sign * int(power or 1)
    return dict(powers)
