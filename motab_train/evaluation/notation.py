"""Rewriting Unicode, e-notation and plain-text mathematics as the LaTeX that math-verify reads."""

import re
import unicodedata

from motab_train.evaluation._units import split_unit
from motab_train.evaluation.marks import _STYLE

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
_SCALE = rf"(?:{'|'.join(_SCALES)})(?![a-z])"
_SCALED = re.compile(rf"(?<=[\d}}])\s*(\\text\{{)?\s*({_SCALE})")
_MONEY = r"(?:(?:\b(?:US|HK|[ACR]))?\\?[$€£¥₹]|\b(?:USD|EUR|GBP|CHF|INR|Rs\.?) )"
_GROUP = r"\{((?:[^{}]|\{(?:[^{}]|\{[^{}]*\})*\})*)\}"
# Each is replaced in turn. What is left is the value, in one spelling.
_SPELLINGS = {
    r"\\(?:text(?:bf|it|rm|sc|sf|tt|normal)|mathrm|mbox)\s*(?=\{)": r"\\text",
    rf"(?:{_STYLE})\s*(?:{_GROUP})?": r"\1",
    r"\\text\{(?=[^{}]*(?<!\^)(?<!\^-)\d|[ei]\})([^{}]*)\}": r"\1",
    r"\A(?:\{([^{}]*)\}|\*\*(.*)\*\*|\\\{ ?\w ?(?:\\mid|[|:])(.*)\\\})\Z": r"\1\2\3",
    rf"\b(?:np|numpy|math|sp|sympy)\.(?=[a-z])|{_MONEY} ?|\A\\(?:approx|therefore)": "",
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


def keyboard_signs(text: str) -> str:
    """Typographic and full-width signs, and any script's digits, as the ones on a keyboard."""
    if text.isascii():
        return text
    return re.sub(r"[^\D0-9]", lambda digit: str(int(digit[0])), text.translate(_KEYBOARD))


def as_latex(text: str) -> str:
    text = _from_unicode(text) if not text.isascii() else text
    if "\\times" in text:  # Beside a cross, bold letters are vectors.
        text = re.sub(r"\\(?:mathbf|boldsymbol|bm)(?=\s*\{?[A-Za-z]\b)", r"\\vec", text)
    text = _GROUPED.sub(lambda m: re.sub(r"\D", "", m[0]), _replaced(text, _SPELLINGS))
    text = _NAME.sub(lambda m: f"\\{_RENAMED.get(m[1], m[1])} " if m[1] else m[0], text)
    text = _E_NOTATION.sub(_power_of_ten, text.replace(r"\cbrt ", r"\sqrt[3]"))
    text = _SCALED.sub(lambda m: rf" \times 10^{{{_SCALES[m[2]]}}} {m[1] or ''}", text)
    return _brace_operands(text.replace(r"\text{}", "")).strip()


def readings(text: str) -> list[str]:
    """The text as LaTeX, and then as it reads if the e in 2e-1 is Euler's number."""
    found = [as_latex(text)]
    if _MAYBE_EULER.search(text):
        found.append(as_latex(_MAYBE_EULER.sub(lambda m: m[0].replace("e", " e "), text)))
    return found


def without_unit(latex: str) -> str:
    """The number in "9 apples" or "5 m/s"."""
    return split_unit(latex)[0]


def with_variables_kept(gold: str, given: str) -> tuple[str, str]:
    """Both, with the variables respelled that math-verify would confuse."""
    return _replaced(gold, _VARIABLES), _replaced(given, _VARIABLES)


def _replaced(text: str, spellings: dict[str, str]) -> str:
    for pattern, spelling in spellings.items():  # Twice, since a colour may hold a font.
        text = re.sub(pattern, spelling, re.sub(pattern, spelling, text))
    return text


def _power_of_ten(number: re.Match[str]) -> str:
    power = rf"{number[1].rstrip('.')} \times 10^{{{number[2].strip('+')}{number[3]}}}"
    return f"({power})" if number.string[: number.start()].rstrip().endswith(("/", "^")) else power


def _from_unicode(text: str) -> str:
    def flat(match: re.Match[str]) -> str:
        return keyboard_signs(unicodedata.normalize("NFKC", match[0]))

    text = re.sub(f"[{_SUPERSCRIPTS}]+", lambda m: f"^{{{flat(m)}}}", keyboard_signs(text))
    text = re.sub(f"[{_SUBSCRIPTS}]+", lambda m: f"_{{{flat(m)}}}", text)
    text = re.sub(f"[{FRACTIONS}]", lambda m: r"\frac{" + flat(m).replace("/", "}{") + "}", text)
    for sign, command in (("√", r"\sqrt "), ("∛", r"\sqrt[3]"), ("∜", r"\sqrt[4]")):
        text = text.replace(sign, command)
    return text.translate(_LATEX)


def _brace_operands(text: str) -> str:
    """Writes sqrt(x + 1) and 10^-3 with braces. From the right, so that inner ones come first."""
    for operator in reversed(list(_TAKES_OPERAND.finditer(text))):
        start, name = operator.end(), operator[0].strip()
        if text[start] == "(" and (end := _closing(text, start)):
            operand = text[start + 1 : end - 1]
        elif atom := _ATOM.match(text, start):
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
