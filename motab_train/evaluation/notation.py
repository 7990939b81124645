"""Rewriting Unicode, e-notation and plain-text mathematics as the LaTeX that math-verify reads."""

import re
import unicodedata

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
    r"(?<![\w.])(\d+\.?\d*|\.\d+)(?:[eE]|\\(?:text|mathrm)\{[eE]\})"
    r"([-+]?)0*(\d+)(?![\w.])"
)
_MAYBE_EULER = re.compile(r"(?<![\w.])\d+e[-+][1-9]\d*(?![\w.])")

_SCALES = {"hundred": 2, "thousand": 3, "million": 6, "billion": 9, "trillion": 12}
_NUMBER = (
    r"\\?\$?-?(?:\d[\d,]*(?:\.\d+)?(?:/\d+)?(?: *\\times *10\^\{-?\d+\})?"
    r"|\\[dt]?frac\{\d+\}\{\d+\})"
)
_SCALED = re.compile(rf"({_NUMBER})\s*(?:\\text\{{)?\s*({'|'.join(_SCALES)})\b[a-z }}]*")
_UNIT = r"(?:[kcm]?m|ft|in|[km]?g|mol|[km]?s|h|[kM]?(?:J|W|Hz|Pa|eV)|[CKNV]|m?L)(?:\^\{-?\d\})?"
_COUNTED = r"(?!(?:more|less|fewer|times|plus|minus|squared|cubed|factorial|percent)\b)[a-z]{4,}"
_GAP = r"(?: |\\[ ,;]|~)*"
_SYMBOL = (
    rf"\^\{{?\\circ\}}?{_GAP}[CF]|(?:[kM]|\\text\{{ ?[kM]\}})?(?:\\Omega|Ω)"
    rf"|\\mu{_GAP}(?:[msgFCAL]|\\(?:text|mathrm)\{{ ?[A-Za-z]\}})"
)
_QUANTITY = re.compile(
    rf"({_NUMBER})(?: +{_UNIT}(?:/{_UNIT})?| +\(?{_COUNTED}(?: {_COUNTED})?\)?| ?[\u4e00-\u9fff]+"
    rf"|{_GAP}(?:{_SYMBOL}))"
)
_BEFORE_A_NUMBER = re.compile(r"\A(?:\\approx|[€£¥₹]) *(?=-?\d)")
_GROUPED = re.compile(r"(?<![\d.^_])(?<!\d )\d{1,3}(?:(?: |\\[ ,;])\d{3})+(?!\d| \d)")
_MIXED = re.compile(r"\A(-?\d+) (\d+)/(\d+)\Z")
_LAST_VARIABLE = re.compile(
    r"(?<=[\d} ])(?:[a-df-hj-z]|ab|bc|by|[lm]t|mp|[cdght]s)(?<!\d{3}0s)"
    r"(?=\s*(?:\\text\{[^{}]*\}(?:\^\S+)?)?\Z)"
)
_VARIABLE = re.compile(r"(?<![\\A-Za-z])[A-Za-z]{1,2}(?![A-Za-z])")
_TEXT = re.compile(r"\\(?:text|mbox|mathrm)\s*\{[^}]*\}")


def keyboard_signs(text: str) -> str:
    """Typographic and full-width signs, as the ones on a keyboard."""
    return text if text.isascii() else text.translate(_KEYBOARD)


def as_latex(text: str) -> str:
    text = _from_unicode(text) if not text.isascii() else text
    text = re.sub(r"\b(?:np|numpy|math|sp|sympy)\.(?=[a-z])", "", text)
    text = _GROUPED.sub(lambda m: re.sub(r"\D", "", m[0]), _BEFORE_A_NUMBER.sub("", text))
    text = _MIXED.sub(r"\1\\frac{\2}{\3}", text)
    text = text.replace("**", "^").replace("<=", r"\le ").replace(">=", r"\ge ")
    text = _NAME.sub(lambda m: f"\\{_RENAMED.get(m[1], m[1])} " if m[1] else m[0], text)
    text = _E_NOTATION.sub(_power_of_ten, text.replace(r"\cbrt ", r"\sqrt[3]"))
    text = re.sub(r"(?<=\d) ?[xX] ?(?=10\^)", r" \\times ", text)
    if scaled := _SCALED.fullmatch(text):
        text = rf"{scaled[1]} \times 10^{{{_SCALES[scaled[2]]}}}"
    return _brace_operands(text).strip()


def readings(text: str) -> list[str]:
    """The text as LaTeX, and then as it reads if the e in 2e-1 is Euler's number."""
    found = [as_latex(text)]
    if _MAYBE_EULER.search(text):
        found.append(as_latex(_MAYBE_EULER.sub(lambda m: m[0].replace("e", " e "), text)))
    return found


def without_unit(latex: str) -> str:
    """The number in "9 apples" or "5 m/s", whose units math-verify would take for variables."""
    quantity = _QUANTITY.fullmatch(latex)
    return quantity[1] if quantity else latex


def with_variables_kept(gold: str, given: str) -> tuple[str, str]:
    """Braces a last variable, since math-verify drops the h of `r^2 h` as a unit.

    Where the gold has no variable, the m of `5m` is a unit indeed.
    """

    def kept(latex: str) -> str:
        return latex if _QUANTITY.fullmatch(latex) else _LAST_VARIABLE.sub(r"{\g<0>}", latex)

    is_algebra = _VARIABLE.search(_TEXT.sub("", without_unit(gold)).rpartition("=")[2])
    return kept(gold), kept(given) if is_algebra or given[-1:] not in "mshgl" else given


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
