"""YAML as plain data, read the way people type it.

PyYAML parses, resolves aliases and merge keys, and knows each node's line. What is added here is
the limits on size, the refusal of likely mistakes, and leaving a scalar's type to its key.
"""

import os
import re
from collections import Counter
from contextlib import suppress
from typing import Any, cast

import yaml

from motab_train.errors import UserError

MAX_BYTES = 1 << 20
MAX_DEPTH = 16
_MAX_VALUES = 10_000

# In double quotes, the first letter of a LaTeX command is often an escape: \boxed starts with a
# backspace. \n, \t and \r are usually meant, so only their known commands count.
_ESCAPE = re.compile(
    r"\\\\|(?P<latex>\\(?:[abefvLNP][A-Za-z]+|[cdg-mo-qswyzA-KMOQ-TV-Z][A-Za-z]*|[()\[\]{}$%,.]"
    r"|(?:x(?![0-9a-fA-F]{2})|[uU](?![0-9a-fA-F]{4}))[A-Za-z]*"
    r"|(?:text[a-z]{0,2}|times|theta|tanh?|tfrac|tau|to|triangle|tilde|right(?:arrow)?|rho|rm"
    r"|rangle|rfloor|rceil|neq|nabla|notin|nmid|newline)(?![A-Za-z])))"
)
# Keys that name a file, a folder, a model or a server. In a prompt, ${x}$ is LaTeX.
_PATH_KEY = re.compile(
    r"(?:^|\.)(?:output_dir|path|model|url|grader|method|kind|benchmarks?|extends|recipe)$"
)
_FREE_FORM_KEY = re.compile(r"\b(?:where|method_options|engine_args|template_kwargs)\.")
_VARIABLE = re.compile(r"\$(?:\{[^}]*\}|\([^)]*\)|[A-Za-z_]\w*)")
_MERGE_TAG = "tag:yaml.org,2002:merge"
_TEXT_TAG = "tag:yaml.org,2002:str"
_UNQUOTED_TAG = "!unquoted"


class Unquoted(str):
    """A scalar typed without quotes. Only its key knows whether `no` or `025` is text."""


def parse(text: str | bytes, where: str, typed: bool = True) -> Any:
    """Dicts, lists and strings. Unquoted scalars stay `Unquoted` until `scalar` reads them.

    `where` names the text in messages. In a file that a run wrote, and nobody `typed`, every
    escape and every $ is meant.
    """
    if len(text) > MAX_BYTES:
        raise _too_large(where)
    try:
        data = _Loader(text, where, typed).get_single_data()
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark
        if mark and "escape" in (error.problem or ""):
            _refuse_unknown_escape(mark.buffer or "", where)
        line = mark.line + 1 if mark else 1
        raise UserError(
            f"{where}, line {line}: this is not valid YAML ({error.problem})."
        ) from None
    except yaml.YAMLError as error:
        raise UserError(f"{where} is not UTF-8 or UTF-16 text. Save it as UTF-8.") from error
    _check_expanded(data, where, typed)
    return data


def scalar(text: Unquoted) -> bool | int | float | str | None:
    """YAML 1.2's reading, in which `5e-5` is a number and `010` is ten."""
    if text in ("", "~") or text.lower() == "null":
        return None
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    if re.fullmatch(r"[-+]?\d{1,30}(_\d{3})*", text):
        return int(text)
    if re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", text):
        return float(text)
    return str(text)


def dump(data: object) -> str:
    return yaml.dump(data, Dumper=_Dumper, sort_keys=False, allow_unicode=True, width=100_000)


def refuse_variables(key: str, text: str) -> None:
    if not _PATH_KEY.search(key) or _FREE_FORM_KEY.search(key):
        return
    found = _VARIABLE.search(text)
    if found and not os.path.exists(text):
        raise UserError(
            f"{key} has {found[0]}, but ${{...}} and $NAME are not expanded in a recipe. Write the "
            f"value itself, or let the shell expand it on the command line: {key}=$NAME/..."
        )


class _Loader(yaml.SafeLoader):
    """Checks each node as PyYAML composes it, so before any alias is expanded."""

    def __init__(self, text: str | bytes, where: str, typed: bool) -> None:
        super().__init__(text)
        self._where = where
        self.typed_text = self.buffer if typed else ""
        self._path: list[object] = []  # the key or position of each node that is open
        # An alias counts as much as what it stands for, so it cannot multiply a small file.
        self._size: Counter[str] = Counter()
        self._sizes: dict[yaml.Node, Counter[str]] = {}

    def compose_node(self, parent: yaml.Node | None, index: object) -> yaml.Node:
        event = self.peek_event()
        tag = getattr(event, "tag", None)
        if tag:
            raise UserError(
                f"{self._where} uses the YAML tag {tag}. A recipe is plain data: remove it."
            )
        if len(self._path) > MAX_DEPTH:
            raise _too_large(self._where)

        size_before = self._size.copy()
        self._path.append(index)
        node = cast(yaml.Node, super().compose_node(parent, cast(int, index)))
        if isinstance(event, yaml.AliasEvent):
            if node not in self._sizes:  # it lies inside what it stands for
                raise _too_large(self._where)
            self._size += self._sizes[node]
        else:
            is_key = isinstance(parent, yaml.MappingNode) and index is None
            self._finish(node, is_key)
            self._sizes[node] = self._size - size_before
        self._path.pop()

        if self._size["values"] > _MAX_VALUES or self._size["bytes"] > MAX_BYTES:
            raise _too_large(self._where)
        return node

    def _finish(self, node: yaml.Node, is_key: bool) -> None:
        if isinstance(node, yaml.MappingNode):
            self._check_keys(node)
        if isinstance(node, yaml.ScalarNode):
            self._size["bytes"] += len(node.value.encode(errors="replace"))
            # PyYAML's own tags are YAML 1.1's, by which `no` is false and `010` is eight.
            if not is_key:
                self._check_escapes(node)
                node.tag = _TEXT_TAG if node.style else _UNQUOTED_TAG
            elif node.tag != _MERGE_TAG:
                node.tag = _TEXT_TAG
        if not is_key:
            self._size["values"] += 1

    def _check_escapes(self, node: yaml.ScalarNode) -> None:
        if node.style != '"':
            return
        command = _lost_backslash(self.typed_text[node.start_mark.pointer : node.end_mark.pointer])
        if command:
            raise UserError(
                f"{self._line(node)}: {self._dotted() or 'the text'} has {command} in double "
                "quotes, where YAML reads a backslash as an escape. Use single quotes, or, to keep "
                f"a \\n as a line break, write \\{command}."
            )

    def _check_keys(self, node: yaml.MappingNode) -> None:
        own: dict[str, tuple[yaml.Node, yaml.Node]] = {}
        inherited: list[yaml.Node] = []
        for key, value in node.value:
            if not isinstance(key, yaml.ScalarNode):
                raise UserError(
                    f"{self._line(node)}: a key must be a word. Quote text that starts with a "
                    "brace."
                )
            if key.tag == _MERGE_TAG:
                sources = value.value if isinstance(value, yaml.SequenceNode) else [value]
                if not all(isinstance(source, yaml.MappingNode) for source in sources):
                    raise UserError(
                        f"{self._line(node)}: `<<` takes a mapping, such as `<<: *name`."
                    )
                inherited += sources
            elif key.value in own:
                raise UserError(
                    f"{self._line(key)}: the key '{self._dotted(key)}' is repeated. Keep one of "
                    "them."
                )
            else:
                own[key.value] = key, value
        # Several `<<` become one list, since some versions of PyYAML would keep only the last.
        merge = yaml.ScalarNode(_MERGE_TAG, "<<"), yaml.SequenceNode("", inherited)
        node.value = [merge, *own.values()]

    def _line(self, node: yaml.Node) -> str:
        return f"{self._where}, line {node.start_mark.line + 1}"

    def _dotted(self, *further: yaml.Node) -> str:
        keys = [key for key in (*self._path, *further) if isinstance(key, yaml.ScalarNode)]
        return ".".join(key.value for key in keys if key.tag != _MERGE_TAG)


_Loader.add_constructor(_UNQUOTED_TAG, lambda _, node: Unquoted(node.value))


def _check_expanded(value: object, where: str, typed: bool, key: str = "", depth: int = 0) -> None:
    """An alias may put a value deeper than it was typed, or under another key."""
    if depth > MAX_DEPTH:
        raise _too_large(where)
    if isinstance(value, dict):
        for name, inner in value.items():
            _check_expanded(inner, where, typed, f"{key}.{name}" if key else name, depth + 1)
    elif isinstance(value, list):
        for inner in value:
            _check_expanded(inner, where, typed, key, depth + 1)
    elif typed and isinstance(value, str):
        refuse_variables(key, value)


def _refuse_unknown_escape(source: str, where: str) -> None:
    """PyYAML stops at \\sqrt before its key is known, so parse again with the escapes masked."""
    masked = re.sub(r'\\[\\"]|\\', lambda escape: "/" * len(escape[0]), source.rstrip("\0"))
    with suppress(yaml.YAMLError):
        loader = _Loader(masked, where, typed=True)
        loader.typed_text = source
        loader.get_single_node()


def _lost_backslash(typed: str) -> str | None:
    """The first LaTeX command that YAML would read as an escape."""
    return next((match[0] for match in _ESCAPE.finditer(typed) if match["latex"]), None)


def _too_large(where: str) -> UserError:
    return UserError(
        f"{where} is too large or too deeply nested: the limits are {MAX_BYTES:,} bytes, "
        f"{_MAX_VALUES:,} values and {MAX_DEPTH} levels, with every alias written out."
    )


class _Dumper(yaml.SafeDumper):
    def write_double_quoted(self, text: str, split: bool = True) -> None:
        """Writes a real backspace before "oxed" as \\x08, so that it can be read back."""
        escapes = yaml.SafeDumper.ESCAPE_REPLACEMENTS
        written = "".join(f"\\{escapes[sign]}" if sign in escapes else sign for sign in text)
        if _lost_backslash(written):
            escapes = {sign: letter for sign, letter in escapes.items() if not letter.isalpha()}
        self.ESCAPE_REPLACEMENTS = escapes  # type: ignore[misc]
        super().write_double_quoted(text, split)


def _represent_text(dumper: yaml.SafeDumper, text: str) -> yaml.Node:
    quoted = not text.isprintable() or scalar(Unquoted(text)) != text
    return dumper.represent_scalar(_TEXT_TAG, text, style='"' if quoted else None)


_Dumper.add_representer(str, _represent_text)
