"""YAML as plain data, read the way people type it."""

import os
import re
from contextlib import suppress
from typing import Any

import yaml

from motab_train.errors import UserError

MAX_BYTES = 1 << 20
MAX_DEPTH = 16
MAX_VALUES = 10_000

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
_VARIABLE = re.compile(r"\$(?:\{[^}]*\}|\([^)]*\)|[A-Za-z_]\w*)")
_MERGE = "tag:yaml.org,2002:merge"


class Unquoted(str):
    """A scalar typed without quotes. Only its key knows whether `no` or `025` is text."""


def _lost_backslash(typed: str) -> str | None:
    return next((match[0] for match in _ESCAPE.finditer(typed) if match["latex"]), None)


def refuse_variables(key: str, text: str) -> None:
    free_form = re.search(r"\b(?:where|method_options|engine_args|template_kwargs)\.", key)
    found = _PATH_KEY.search(key) and not free_form and _VARIABLE.search(text)
    if found and not os.path.exists(text):
        raise UserError(
            f"{key} has {found[0]}, but ${{...}} and $NAME are not expanded in a recipe. Write the "
            f"value itself, or let the shell expand it on the command line: {key}=$NAME/..."
        )


def _plain(
    node: yaml.Node, where: str, path: str, depth: int, budget: list[int], source: str
) -> Any:
    line = f"{where}, line {node.start_mark.line + 1}"
    # Values and bytes are counted as expanded, so aliases cannot multiply a small file.
    keys = [key for key, _ in node.value] if isinstance(node, yaml.MappingNode) else []
    texts = [part.value for part in (node, *keys) if isinstance(part, yaml.ScalarNode)]
    budget[0] -= 1
    budget[1] -= sum(len(text.encode(errors="replace")) for text in texts)
    if depth > MAX_DEPTH or min(budget) < 0:
        raise _too_large(where)
    if isinstance(node, yaml.ScalarNode):
        typed = source[node.start_mark.pointer : node.end_mark.pointer]
        if node.style == '"' and (command := _lost_backslash(typed)):
            raise UserError(
                f"{line}: {path.rstrip('.') or 'the text'} has {command} in double quotes, where "
                "YAML reads a backslash as an escape. Use single quotes, or, to keep a \\n as a "
                f"line break, write \\{command}."
            )
        if source:
            refuse_variables(path.rstrip("."), node.value)
        return str(node.value) if node.style else Unquoted(node.value)
    if isinstance(node, yaml.SequenceNode):
        return [_plain(item, where, path, depth + 1, budget, source) for item in node.value]
    mapping: dict[str, Any] = {}
    inherited: dict[str, Any] = {}
    for key, value in node.value:
        if not isinstance(key, yaml.ScalarNode):
            raise UserError(f"{line}: a key must be a word. Quote text that starts with a brace.")
        if key.tag == _MERGE:
            others = _plain(value, where, path, depth + 1, budget, source)
            for other in others if isinstance(others, list) else [others]:
                if not isinstance(other, dict):
                    raise UserError(f"{line}: `<<` takes a mapping, such as `<<: *name`.")
                inherited = other | inherited
            continue
        if key.value in mapping:
            raise UserError(
                f"{where}, line {key.start_mark.line + 1}: the key '{path}{key.value}' is "
                "repeated. Keep one of them."
            )
        mapping[key.value] = _plain(value, where, f"{path}{key.value}.", depth + 1, budget, source)
    return inherited | mapping


def _too_large(where: str) -> UserError:
    return UserError(
        f"{where} is too large or too deeply nested: the limits are {MAX_BYTES:,} bytes, "
        f"{MAX_VALUES:,} values and {MAX_DEPTH} levels, with every alias written out."
    )


def _check_events(text: str | bytes, where: str) -> None:
    """Refuses tags and deep nesting before the recursive composer sees them."""
    depth = 0
    for count, event in enumerate(yaml.parse(text, yaml.SafeLoader)):
        depth += isinstance(event, yaml.CollectionStartEvent)
        depth -= isinstance(event, yaml.CollectionEndEvent)
        if depth > MAX_DEPTH or count > 4 * MAX_VALUES:
            raise _too_large(where)
        if tag := getattr(event, "tag", None):
            raise UserError(f"{where} uses the YAML tag {tag}. A recipe is plain data: remove it.")


def parse(text: str | bytes, where: str, typed: bool = True) -> Any:
    """Dicts, lists and strings. Unquoted scalars stay `Unquoted` until `scalar` reads them."""
    if len(text) > MAX_BYTES:
        raise _too_large(where)
    try:
        _check_events(text, where)
        root = yaml.compose(text, yaml.SafeLoader)
    except yaml.MarkedYAMLError as error:
        if "escape" in (error.problem or "") and error.problem_mark:
            _name_bad_escape(error.problem_mark.buffer or "", where)
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        raise UserError(
            f"{where}, line {line}: this is not valid YAML ({error.problem})."
        ) from None
    except yaml.YAMLError as error:
        raise UserError(f"{where} is not UTF-8 or UTF-16 text. Save it as UTF-8.") from error
    if root is None:
        return None
    # In a file that a run wrote, and nobody `typed`, every escape is meant.
    source = (root.start_mark.buffer or "") if typed else ""
    return _plain(root, where, "", 0, [MAX_VALUES, MAX_BYTES], source)


def _name_bad_escape(source: str, where: str) -> None:
    """Raises with the key that holds it, found by parsing the text with its escapes masked."""
    masked = re.sub(r'\\[\\"]|\\', lambda m: "/" * len(m[0]), source.rstrip("\0"))
    with suppress(yaml.YAMLError):
        _check_events(masked, where)
        if root := yaml.compose(masked, yaml.SafeLoader):
            _plain(root, where, "", 0, [MAX_VALUES, MAX_BYTES], source)


def scalar(text: Unquoted) -> Any:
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


class _Dumper(yaml.SafeDumper):
    def write_double_quoted(self, text: str, split: bool = True) -> None:
        """Writes a real backspace before "oxed" as \\x08, so that it can be read back."""
        escapes = yaml.SafeDumper.ESCAPE_REPLACEMENTS
        if _lost_backslash("".join(f"\\{escapes[c]}" if c in escapes else c for c in text)):
            escapes = {c: letter for c, letter in escapes.items() if not letter.isalpha()}
        self.ESCAPE_REPLACEMENTS = escapes  # type: ignore[misc]
        super().write_double_quoted(text, split)


def _represent_text(dumper: yaml.SafeDumper, text: str) -> yaml.Node:
    quoted = not text.isprintable() or scalar(Unquoted(text)) != text
    return dumper.represent_scalar("tag:yaml.org,2002:str", text, style='"' if quoted else None)


_Dumper.add_representer(str, _represent_text)


def dump(data: Any) -> str:
    return yaml.dump(data, Dumper=_Dumper, sort_keys=False, allow_unicode=True, width=100_000)
