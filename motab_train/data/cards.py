"""The subsets and splits that a data set's README.md declares, as the hub reads them."""

import glob
from pathlib import Path
from typing import Any

import yaml

from motab_train.data.rows import Source, choose
from motab_train.errors import UserError


def declared_files(
    folder: Path, source: Source, files: list[Path]
) -> tuple[dict[str, list[Path]], list[Path]] | None:
    """The chosen subset's files by split, and the files of no subset. None without such a card."""
    if not (readme := folder / "README.md").is_file():
        return None
    from huggingface_hub import metadata_load

    try:
        configs = (metadata_load(readme) or {}).get("configs") or []
        subsets = {
            str(config["config_name"]): _splits(folder, config, set(files))
            for config in configs
            if "data_files" in config
        }
        defaults = [str(config["config_name"]) for config in configs if config.get("default")]
    except (yaml.YAMLError, ValueError, KeyError, TypeError, AttributeError) as error:
        cause = f"Cannot read the `configs` at the top of {readme} ({error!r})."
        raise UserError(f"{cause} Fix them, or name the files with a glob.") from None
    if not subsets:
        return None
    subset = choose(source, "subset", subsets, next(iter(defaults), "default"))
    splits = {name: found for name, found in subsets[subset].items() if found}
    if not splits:
        raise UserError(f"The files that {readme} lists for '{subset}' are missing. Download them.")
    declared = {file for each in subsets.values() for found in each.values() for file in found}
    return splits, [file for file in files if file not in declared]


def _splits(folder: Path, config: dict[str, Any], files: set[Path]) -> dict[str, list[Path]]:
    def as_list(value: Any) -> list[Any]:
        return value if isinstance(value, list) else [value]

    root = folder / (config.get("data_dir") or "")
    splits: dict[str, list[Path]] = {}
    for entry in as_list(config["data_files"]):
        entry = {"split": "train", "path": entry} if isinstance(entry, str) else entry
        for pattern in as_list(entry["path"]):
            matches = (root / m for m in sorted(glob.glob(pattern, root_dir=root, recursive=True)))
            splits.setdefault(str(entry["split"]), []).extend(f for f in matches if f in files)
    return splits
