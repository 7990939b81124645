"""Finding and loading a user's method, loss or grader.

A name is `FILE.py:NAME`, `MODULE:NAME` or `MODULE.NAME`, where NAME may be a dotted attribute.
A file's path may start with `~`. Modules are looked for beside that file, then in the working
directory, then among those installed.

A grader's process imports this module, so it uses only the standard library.
"""

import ast
import importlib
import importlib.util
import pkgutil
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from importlib.machinery import PathFinder
from pathlib import Path
from types import ModuleType

from motab_train.errors import Interrupted, UserError


class LoadError(UserError):
    def __init__(self, message: str, cause: str = "") -> None:
        super().__init__(message)
        self.cause = cause


class _NotFound(Exception):
    """Its message is the whole cause."""


def load(key: str, name: str) -> object:
    """What `name` names. `key` is the recipe's key that holds it.

    A file is read again on each call, so that the next run in this process sees an edit.
    """
    try:
        return _load(name)
    except (UserError, Interrupted):
        raise
    except _NotFound as error:
        cause = str(error)
    except Exception as error:  # the user's file can raise anything
        cause = describe(error)
    raise LoadError(f"{key}: cannot load '{name}': {cause}.", cause)


def split(name: str) -> tuple[str, str]:
    """The file or module, and the attribute. The first is empty for a word such as `sft`."""
    place, _, attribute = name.rpartition(":" if ":" in name else ".")
    return place, attribute


def require_file(key: str, name: str) -> None:
    """Refuses a `FILE.py:NAME` whose file is missing. Runs nothing."""
    place, _ = split(name)
    if place.endswith(".py") and not _absolute(place).is_file():
        raise UserError(f"{key}: there is no file {_absolute(place)}. Check the path.")


def search_folders(name: str) -> list[str]:
    """Where the code's imports are looked for first."""
    place, _ = split(name)
    if place.endswith(".py"):
        return [str(_absolute(place).parent), str(Path.cwd())]
    return [str(Path.cwd())]


def source_files(name: str) -> set[Path]:
    """The code's file and the user's modules that it imports, found without running them.

    Empty if there is no such file, and for a name of our own.
    """
    place, _ = split(name)
    if not place or _is_ours(place):
        return set()
    if place.endswith(".py"):
        file: Path | None = _absolute(place)
    else:
        file = _module_file(place, [*search_folders(name), *sys.path])
    if file is None or not file.is_file():
        return set()
    found = {file.resolve()}
    _add_imports(file, found)
    return found


def describe(error: BaseException) -> str:
    """What the user's code raised, and at which of its lines."""
    cause = f"it raised {type(error).__name__}: {error!s:.500}"
    # The first frame is the one that caught it.
    for frame in traceback.extract_tb(error.__traceback__)[1:]:
        is_loader = frame.filename in (__file__, pkgutil.__file__) or "importlib" in frame.filename
        if not is_loader:
            return f"{cause} at {frame.filename}, line {frame.lineno}"
    return cause


def _load(name: str) -> object:
    place, attribute = split(name)
    if not place or not attribute or (":" not in name and attribute == "py"):
        raise _NotFound("it must be FILE.py:NAME or MODULE:NAME")
    folders = search_folders(name)
    # They stay at the end of the path, for imports inside the user's functions.
    sys.path += [folder for folder in dict.fromkeys(folders) if folder not in sys.path]
    importlib.invalidate_caches()

    if ":" not in name:
        with _searched_first(folders):
            return pkgutil.resolve_name(name)
    if not _is_file(place):
        with _searched_first(folders):
            return _attribute(importlib.import_module(place), attribute)
    file = _absolute(place)
    if not file.is_file():
        raise _NotFound(f"there is no file {file}")
    module = _new_module(file)
    # Not through `import`, whose cached bytecode misses an edit made within the same second.
    code = compile(file.read_bytes(), file, "exec")
    with _searched_first(folders):
        exec(code, vars(module))
    return _attribute(module, attribute)


def _absolute(place: str) -> Path:
    return Path(place).expanduser().absolute()


def _is_file(place: str) -> bool:
    """A file of another suffix counts only if no module has its name."""
    if place.endswith(".py"):
        return True
    return _absolute(place).is_file() and _module_file(place, sys.path) is None


def _is_ours(module: str) -> bool:
    return module.partition(".")[0] == "motab_train"


@contextmanager
def _searched_first(folders: list[str]) -> Iterator[None]:
    """Only while loading: later on, a user's `datasets.py` must not hide the library from us."""
    sys.path[:0] = folders
    try:
        yield
    finally:
        for folder in folders:
            if folder in sys.path:
                sys.path.remove(folder)


def _new_module(file: Path) -> ModuleType:
    """Registered, as dataclasses and pickle need. It takes the file's name if that is free."""
    name = file.stem
    is_free = name not in sys.modules and _module_file(name, sys.path) == file
    if not is_free:
        name = f"_user_{name}"
    module = ModuleType(name)
    module.__file__ = str(file)
    module.__spec__ = importlib.util.spec_from_file_location(name, file)
    sys.modules[name] = module
    return module


def _attribute(module: ModuleType, dotted: str) -> object:
    found: object = module
    for part in dotted.split("."):
        if not hasattr(found, part):
            public = [name for name in dir(found) if not name.startswith("_")]
            near = get_close_matches(part, public, n=1, cutoff=0)
            hint = f" (the nearest is '{near[0]}')" if near else ""
            raise _NotFound(f"it has no '{part}'{hint}")
        found = getattr(found, part)
    return found


def _module_file(module: str, folders: list[str]) -> Path | None:
    """Unlike `importlib.util.find_spec`, this imports no parent package."""
    origin = None
    for part in module.split("."):
        spec = PathFinder.find_spec(part, folders)
        if spec is None:
            return None
        origin = spec.origin
        folders = list(spec.submodule_search_locations or ())
    return Path(origin) if origin else None


def _add_imports(file: Path, found: set[Path]) -> None:
    """Follows the imports that lie beside the file or in the working directory."""
    folders = [str(file.resolve().parent), str(Path.cwd())]
    for module in _imported_names(file):
        if not module or _is_ours(module):
            continue
        other = _module_file(module, folders)
        if other and other.resolve() not in found:
            found.add(other.resolve())
            _add_imports(other, found)


def _imported_names(file: Path) -> Iterator[str]:
    try:
        tree = ast.parse(file.read_bytes())
    except (SyntaxError, ValueError):
        return  # `load` says so
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = node.module or ""
            yield base
            yield from (f"{base}.{alias.name}".lstrip(".") for alias in node.names)
