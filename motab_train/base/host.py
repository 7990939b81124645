"""What this host allows: its memory, and the free space on its disks."""

import shutil
from pathlib import Path


def memory_limit(root: Path = Path("/")) -> int:
    """The host's RAM, or the least limit of the control groups that hold this process."""
    import psutil

    limits, groups = [psutil.virtual_memory().total], root / "sys/fs/cgroup"
    listing = root / "proc/self/cgroup"
    for line in listing.read_text().splitlines() if listing.exists() else []:
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        top, name = (
            (groups / "memory", "memory.limit_in_bytes") if controllers else (groups, "memory.max")
        )
        own = Path(group.lstrip("/"))
        for file in (top / folder / name for folder in (own, *own.parents)):
            if file.exists() and (text := file.read_text().strip()).isdecimal():
                limits.append(int(text))
    return min(limits)


def disk_of(path: Path) -> tuple[int, int]:
    """The device on which `path` is or would be made, and its free bytes."""
    existing = next(p for p in (path.absolute(), *path.absolute().parents) if p.exists())
    return existing.stat().st_dev, shutil.disk_usage(existing).free


def bytes_in(folder: Path) -> int:
    files = (file for file in folder.rglob("*") if file.is_file() and not file.is_symlink())
    return sum(file.stat().st_size for file in files)
