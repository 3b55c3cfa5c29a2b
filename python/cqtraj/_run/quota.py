"""The limits that Linux's control groups put on CPU time, as containers and systemd set them."""

import contextlib
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath


def _lines(path: Path) -> list[str]:
    try:
        return path.read_text(errors="surrogateescape").splitlines()
    except OSError:
        return []


def _unescaped(field: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda match: chr(int(match[1], 8)), field)


def _folders(process: Path) -> Iterator[Path]:
    """The folders of the process's control group and of all groups above it, in either version of cgroups."""
    groups = {}
    for line in _lines(process / "cgroup"):
        _, controllers, group = line.split(":", 2)
        groups.update(dict.fromkeys(controllers.split(","), PurePosixPath(group)))
    for line in _lines(process / "mountinfo"):
        fields = line.split(" ")
        kind, options = fields[-3], fields[-1].split(",")
        mine = groups.get("") if kind == "cgroup2" else groups.get("cpu") if "cpu" in options else None
        if mine is not None:
            # A container may see only a part of the tree, and may not know its own place in it.
            top = _unescaped(fields[3])
            below = mine.relative_to(top) if mine.is_relative_to(top) and ".." not in mine.parts else PurePosixPath()
            yield from (Path(_unescaped(fields[4]), part) for part in (below, *below.parents))


def cpu_quotas(process: Path = Path("/proc/self")) -> dict[int, float]:
    """The number of CPUs that each limiting group allows, by the inode of the group's folder."""
    quotas = {}
    for folder in _folders(process):
        lines = _lines(folder / "cpu.max") or _lines(folder / "cpu.cfs_quota_us") + _lines(folder / "cpu.cfs_period_us")
        # A group without a limit has no such files, or "max" or -1 in them.
        with contextlib.suppress(ValueError):
            allowed, period = map(int, " ".join(lines).split())
            if allowed > 0:
                quotas[folder.stat().st_ino] = allowed / period
    return quotas
