"""How answers are written: boxes and tags, units, and the LaTeX that math-verify reads.

The patterns come first and then the functions, each in that order.
"""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterator

Unit = dict[str, object]
"""What the words beside a value say of it, by aspect: its measure, base and directions."""

# Boxes, tags and fonts.
BOX = re.compile(r"\\(?:boxed|fbox)(?:\s*\{|\s+(?P<bare>-?\w+(?:\.\d+)?))")
_BOX_OR_BRACE = re.compile(rf"(?P<box>{BOX.pattern})|\\.|[{{}}]")
_LIST_GAP = re.compile(
    r"(?:[ $.]|\\[()]|\\q?quad|\\text\{|\}|(?P<joint>,|and|[Oo]r|maybe|perhaps|possibly))+"
)
_TAG = r"(?:final_)?answer>"
_TAGGED = re.compile(rf"<{_TAG}((?:(?!</?{_TAG}).)*+)</{_TAG}", re.IGNORECASE | re.DOTALL)
_STYLE = (
    r"\\(?:(?:text)?color(?:box)?(?:\[\w+\])?\s*\{[^{}]*\}|(?:bold(?:symbol)?|bm|pmb|underline|emph"
    r"|bf|rm|it|small|(?i:huge|large)|displaystyle|ce|math(?:bf|it|sf|tt|normal))\b)"
)
_MARKUP = re.compile(
    rf"{_STYLE}|\\(?:text(?:bf|it|rm|sc|sf|tt|normal)?|mathrm|mbox)\b|\\[()\[\]]|\\(?=[&#])|[{{}}$`]|\*\*"
)
_SPACE = re.compile(r"(?:\\[ ,;:!]|\\q?quad|[~\s])+")
_PLACEHOLDER = re.compile(r"(?:\.\.\.|\\l?dots|\\phantom.*|(?:your )?(?:final )?answer(?: here)?)?")


# Units. Commas part the units, and spaces the spellings of one.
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


# Other spellings of LaTeX.
_SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻ⁿ"
_SUBSCRIPTS = "₀₁₂₃₄₅₆₇₈₉"
FRACTIONS = "¼½¾⅐-⅞"
_SIGNS = {
    "MINUS SIGN": "-", "EN DASH": "-", "NON-BREAKING HYPHEN": "-", "IDEOGRAPHIC FULL STOP": ". ",
    "IDEOGRAPHIC COMMA": ", ", "FULLWIDTH COMMA": ", ", "FRACTION SLASH": "/",
    "DIVISION SLASH": "/", "NO-BREAK SPACE": " ", "NARROW NO-BREAK SPACE": " ", "THIN SPACE": " ",
    "IDEOGRAPHIC SPACE": " ", "ZERO WIDTH SPACE": "", "RIGHT SINGLE QUOTATION MARK": "'",
}  # fmt: skip
_KEYBOARD = {code: chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)} | {
    ord(unicodedata.lookup(name)): sign for name, sign in _SIGNS.items()
}
_GREEK = "alpha beta gamma delta epsilon theta lambda mu pi rho sigma tau phi omega".split()  # noqa: SIM905
_COMMANDS = {
    "MULTIPLICATION SIGN": "times", "MIDDLE DOT": "cdot", "DOT OPERATOR": "cdot",
    "DIVISION SIGN": "div", "PLUS-MINUS SIGN": "pm", "INFINITY": "infty", "UNION": "cup",
    "INTERSECTION": "cap", "LESS-THAN OR EQUAL TO": "le", "GREATER-THAN OR EQUAL TO": "ge",
    "NOT EQUAL TO": "ne", "ALMOST EQUAL TO": "approx", "ELEMENT OF": "in", "EMPTY SET": "emptyset",
    **{f"GREEK SMALL LETTER {name.upper().replace('MBD', 'MD')}": name for name in _GREEK},
}  # fmt: skip
_LATEX = {ord(unicodedata.lookup(name)): f"\\{command} " for name, command in _COMMANDS.items()}
_LATEX |= {ord(sign): f"\\{name} " for sign, name in (("Γ", "Gamma"), ("Δ", "Delta"))}
_LATEX |= {ord("°"): r"^\circ", ord("ℝ"): r"\mathbb{R}"}  # noqa: RUF001

_FUNCTIONS = "(?:arc)?(?:sin|cos|tan|cot|sec|csc)|sinh|cosh|tanh|ln|log|exp"
NAMES = rf"{_FUNCTIONS}|a(?:sin|cos|tan)|sqrt|cbrt|abs|{'|'.join(_GREEK)}|oo|inf(?:inity)?"
"""A pattern for the words that are mathematics even without a backslash."""
_NAME = re.compile(
    rf"\\(?:text|mbox|mathrm|operatorname)\s*\{{[^}}]*\}}"
    rf"|(?<![\\A-Za-z])({NAMES})(?![A-Za-z])"
)
_RENAMED = {"oo": "infty", "inf": "infty", "infinity": "infty"} | {
    f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan")
}
_TAKES_OPERAND = re.compile(r"(?:\\sqrt(?:\[\d\])?|\\abs|\^)(?=\s*[^\s{\[])\s*")
_ATOM = re.compile(r"[-+]?(?:\d+(?:\.\d+)?|\\(?:pi|infty)\b|[A-Za-z])")
_E_NOTATION = re.compile(
    r"(?<![\w.])(\d++\.?\d*|\.\d+)(?:[eE]|\\(?:text|mathrm)\{[eE]\})"
    r"([-+]?)0*(\d+)(?![\w.])"
)
_MAYBE_EULER = re.compile(r"(?<![\w.])\d+e[-+][1-9]\d*(?![\w.])")

_SCALES = {"hundred": 2, "thousand": 3, "million": 6, "billion": 9, "trillion": 12}
_SCALES |= {"万": 4, "亿": 8, "lakh": 5, "crore": 7, "Millionen": 6, "millions": 6, "millones": 6}
SCALE = rf"(?:{'|'.join(_SCALES)})(?![a-z])"
_SCALED = re.compile(rf"(?<=[\d}}])\s*(\\text\{{)?\s*({SCALE})")
MONEY = r"(?:(?:\b(?:US|HK|[ACR]))?\\?[$€£¥₹]|\b(?:USD|EUR|GBP|CHF|INR|Rs\.?) )"
_GROUP = r"\{((?:[^{}]|\{(?:[^{}]|\{[^{}]*\})*\})*)\}"
# Each is replaced in turn. What is left is the value, in one spelling.
_SPELLINGS = {
    r"\\(?:text(?:bf|it|rm|sc|sf|tt|normal)|mathrm|mbox)\s*(?=\{)": r"\\text",
    rf"(?:{_STYLE})\s*(?:{_GROUP})?": r"\1",
    r"\\text\{(?=[^{}]*(?<!\^)(?<!\^-)\d|[ei]\})([^{}]*)\}": r"\1",
    r"\A(?:\{([^{}]*)\}|\*\*(.*)\*\*|\\\{ ?\w ?(?:\\mid|[|:])(.*)\\\})\Z": r"\1\2\3",
    rf"\b(?:np|numpy|math|sp|sympy)\.(?=[a-z])|{MONEY} ?|\A\\(?:approx|therefore)": "",
    r"\\!\s*|\\(?:left|right)\b|-\\infty *<|< *\+?\\infty|(?<=\d):00\b(?!:)": "",
    r"(?<!\\)\\[ ,;:]|\\q?quad|~": " ",
    r"\A\s*(?:\\text\{ ?)?(?i:negative|minus|menos|moins)\b ?\}? ?": "-",
    r"\{,\}": ",", " and a half": " 1/2", " and a quarter": " 1/4",
    r"\A(-?\d{1,3})\.(\d{3}),(\d\d?)\Z": r"\1\2.\3",
    r"\A(-?\d+)(?: +(?:and )?|\\text\{ and \})(\d+)/(\d+)(?![\d/])": r"\1\\frac{\2}{\3}",
    r"\*\*": "^", "<=": r"\\le ", ">=": r"\\ge ",
    r"(?<=\d) ?[xX] ?(?=10\^)| x (?=\d)": r" \\times ",
}  # fmt: skip
_GROUPED = re.compile(
    r"(?<![\d.^_])(?<!\d )(?<![(\[,])[1-9]\d{0,2}"
    r"(?:(?:[ ']\d{3})+|(?:\.\d{3}){2,}|(?:,\d\d)*(?:,\d{3})+(?!,\d))(?! ?\d)"
)
_VECTOR = r"\\(?:vec|hat|overrightarrow)\s*\{?\s*([A-Za-z]+)\}?"
# math-verify would read x2 as 2x and E as e, and let a cross product commute. Any cross of vectors
# but the simplest becomes a sign that does not parse, so that only the same text matches.
_VARIABLES = {
    r"(?<![\\A-Za-z])([A-Za-z]+)(\d+)": r"\1_{\2}",
    r"(?<!\\)E": r"\\Upsilon ", r"\\Gamma(?! ?\()": r"\\Upsilon_{0}",
    rf"{_VECTOR}\s*\\times\s*{_VECTOR}": r"(u_{\1} v_{\2} - u_{\2} v_{\1})",
    rf"({_VECTOR}\)?)\s*\\times\s*(?=\(|\\vec|\\hat)": r"\1?",
}  # fmt: skip


def unmarked(text: str) -> str:
    """The text without its fonts, braces and delimiters."""
    return _SPACE.sub(" ", _MARKUP.sub("", text)).strip(" *_")


def last_tag(text: str) -> tuple[str, int] | None:
    """The content and end of the last pair of answer tags that is not empty."""
    found = [pair for pair in _TAGGED.finditer(text) if not _PLACEHOLDER.fullmatch(pair[1].strip())]
    if not found:
        return None
    return found[-1][1].strip(), found[-1].end()


def last_box(text: str) -> tuple[str, int] | None:
    """The last box's content and end. Boxes in a list, as in "[1] and [2]", are one answer."""
    parts: list[str] = []
    previous_end = 0
    for start, end, content in _boxes(text):
        gap = _LIST_GAP.fullmatch(text, previous_end, start)
        if not (gap and gap["joint"]):
            parts = []
        parts.append(content)
        previous_end = end
    if not parts:
        return None
    if len(set(parts)) == 1:
        return parts[0], previous_end
    return ", ".join(parts), previous_end


def _boxes(text: str) -> Iterator[tuple[int, int, str]]:
    """Start, end and content of each innermost box that is closed and not empty."""
    opening, depth = None, 0
    for token in _BOX_OR_BRACE.finditer(text):
        if token["bare"]:
            yield token.start(), token.end(), token["bare"]
        elif token["box"]:
            opening, depth = token, 1
        elif opening:
            depth += {"{": 1, "}": -1}.get(token[0], 0)
            if depth == 0:
                content = text[opening.end() : token.start()].strip()
                if not _PLACEHOLDER.fullmatch(unmarked(content)):
                    yield opening.start(), token.end(), content
                opening = None


def open_brackets(text: str) -> int:
    """How many more brackets and braces it opens than it closes."""
    return sum(map(text.count, "([{")) - sum(map(text.count, ")]}"))


def split_unit(latex: str, glued: bool = True) -> tuple[str, str]:
    """The value and the unit. `glued` says that the m of `5m` is a unit, and not a variable."""
    for start in _START.finditer(latex, max(0, len(latex) - 80)):
        value = latex[: start.start()]
        rest = latex[start.start() :]
        unit = _respelled(rest)
        if value.count("{") != value.count("}") or not _WORDS.fullmatch(unit):
            continue
        if rest[0] == "_":  # A base, unless it is the subscript of a variable.
            return (value, unit) if _DIGITS.fullmatch(value) else (latex, "")
        first, *others = re.findall(r"[^\W\d_]+|[%°$€£¢]", unit) or [""]
        is_clock = others == ["m"]  # a.m. or p.m.
        is_known = _name(first) or (_BARE.fullmatch(first) and (len(first) > 1 or is_clock))
        if start["marked"] and (is_known or len(first) > 1):
            return value, unit
        is_algebra = _VARIABLE.search(value) or re.search(r"\b[^\W\d] [^\W\d]\b", unit)
        if not start[0] and first.isascii() and (len(first) == 1 or first == "mg"):
            is_known = is_known and (is_clock or (glued and first in "mg s h l L"))
        if is_known and not is_algebra and all(len(word) > 1 or _name(word) for word in others):
            return value, unit
    return latex, ""


def read_unit(words: str, before: str = "") -> Unit:
    """What the words after a value say of it. A direction may also come `before` it."""
    words = _respelled(words)
    found: Unit = {"measure": _measure(words)}
    found["base"] = re.findall(r"base\W?(\d+)", words)
    for pattern in _OPPOSITES:
        matches = list(re.finditer(pattern, words, re.IGNORECASE))
        if not matches:
            matches = list(re.finditer(pattern, before, re.IGNORECASE))
        found[pattern] = {match.lastindex for match in matches}
    return {aspect: value for aspect, value in found.items() if value}


def agree(first: Unit, second: Unit) -> bool:
    return all(first[aspect] == second[aspect] for aspect in first.keys() & second.keys())


def are_parts(first: str, second: str) -> bool:
    """Whether two units in a row make one quantity, as in "1 hour 45 minutes"."""
    names = [_name(first), _name(second)]
    for ladder in _LADDERS.split(","):
        if [unit for unit in ladder.split() if unit in names] == names:
            return True
    return False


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
        name = _name(word)
        if slash:
            sign = -1
        if not name or (slash and not powers):
            is_plural = re.fullmatch(r"\w{2,}[^siu](?<!ward)s", word)
            if is_plural and not powers:
                return {word.lower(): 1}
            return dict(powers)
        if name in "$€¥₹¢" and not powers:  # "$18 a day" answers as "$18" does.
            return {name: 1}
        powers[name] += sign * int(power or 1)
    return dict(powers)


def keyboard_signs(text: str) -> str:
    """Typographic and full-width signs, and any script's digits, as the ones on a keyboard."""
    if text.isascii():
        return text
    return re.sub(r"[^\D0-9]", lambda digit: str(int(digit[0])), text.translate(_KEYBOARD))


def as_latex(text: str) -> str:
    if not text.isascii():
        text = _from_unicode(text)
    if "\\times" in text:  # Beside a cross, bold letters are vectors.
        text = re.sub(r"\\(?:mathbf|boldsymbol|bm)(?=\s*\{?[A-Za-z]\b)", r"\\vec", text)
    text = _replaced(text, _SPELLINGS)
    text = _GROUPED.sub(lambda number: re.sub(r"\D", "", number[0]), text)
    text = _NAME.sub(_as_command, text)
    text = text.replace(r"\cbrt ", r"\sqrt[3]")
    text = _E_NOTATION.sub(_power_of_ten, text)
    text = _SCALED.sub(_as_factor, text)
    text = text.replace(r"\text{}", "")
    return _brace_operands(text).strip()


def readings(text: str) -> list[str]:
    """The text as LaTeX, and then as it reads if the e in 2e-1 is Euler's number."""
    found = [as_latex(text)]
    if _MAYBE_EULER.search(text):
        spaced = _MAYBE_EULER.sub(lambda number: number[0].replace("e", " e "), text)
        found.append(as_latex(spaced))
    return found


def with_variables_kept(gold: str, given: str) -> tuple[str, str]:
    """Both, with the variables respelled that math-verify would confuse."""
    return _replaced(gold, _VARIABLES), _replaced(given, _VARIABLES)


def _replaced(text: str, spellings: dict[str, str]) -> str:
    for pattern, spelling in spellings.items():  # Twice, since a colour may hold a font.
        text = re.sub(pattern, spelling, re.sub(pattern, spelling, text))
    return text


def _as_command(name: re.Match[str]) -> str:
    if not name[1]:  # It is inside \text{}.
        return name[0]
    return f"\\{_RENAMED.get(name[1], name[1])} "


def _as_factor(scale: re.Match[str]) -> str:
    opened_text = scale[1] or ""
    return rf" \times 10^{{{_SCALES[scale[2]]}}} {opened_text}"


def _power_of_ten(number: re.Match[str]) -> str:
    power = rf"{number[1].rstrip('.')} \times 10^{{{number[2].strip('+')}{number[3]}}}"
    before = number.string[: number.start()].rstrip()
    return f"({power})" if before.endswith(("/", "^")) else power


def _from_unicode(text: str) -> str:
    def flat(match: re.Match[str]) -> str:
        return keyboard_signs(unicodedata.normalize("NFKC", match[0]))

    def fraction(match: re.Match[str]) -> str:
        return r"\frac{" + flat(match).replace("/", "}{") + "}"

    text = keyboard_signs(text)
    text = re.sub(f"[{_SUPERSCRIPTS}]+", lambda raised: f"^{{{flat(raised)}}}", text)
    text = re.sub(f"[{_SUBSCRIPTS}]+", lambda lowered: f"_{{{flat(lowered)}}}", text)
    text = re.sub(f"[{FRACTIONS}]", fraction, text)
    for sign, command in (("√", r"\sqrt "), ("∛", r"\sqrt[3]"), ("∜", r"\sqrt[4]")):
        text = text.replace(sign, command)
    return text.translate(_LATEX)


def _brace_operands(text: str) -> str:
    """Writes sqrt(x + 1) and 10^-3 with braces. From the right, so that inner ones come first."""
    for operator in reversed(list(_TAKES_OPERAND.finditer(text))):
        start = operator.end()
        name = operator[0].strip()
        end = _closing(text, start) if text[start] == "(" else None
        atom = _ATOM.match(text, start)
        if end:
            operand = text[start + 1 : end - 1]
        elif atom:
            operand, end = atom[0], atom.end()
        else:
            continue
        written = f"|{operand}|" if name == r"\abs" else f"{name}{{{operand}}}"
        text = text[: operator.start()] + written + text[end:]
    return text


def _closing(text: str, start: int) -> int | None:
    depth = 0
    for position in range(start, len(text)):
        depth += {"(": 1, ")": -1}.get(text[position], 0)
        if depth == 0:
            return position + 1
    return None
