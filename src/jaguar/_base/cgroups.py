"""The limits of a Linux container, from its control groups of version 1 or 2."""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

PROCESS = Path("/proc/self")


def memory_limits() -> Iterator[int]:
    """In bytes. Past `memory.high` a process is not killed, but it is slowed almost to a halt."""
    for folder in _folders("memory", PROCESS):
        for name in ("memory.max", "memory.high", "memory.limit_in_bytes"):
            yield from _numbers(folder / name)
        # Version 1 also reports the limit of the groups that the container cannot see.
        yield from _numbers(folder / "memory.stat", after="hierarchical_memory_limit ")


def cpu_limits(process: Path) -> Iterator[float]:
    """In cores: the processor time that a group may use in a period, over that period."""
    for folder in _folders("cpu", process):
        files = "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us"
        match [number for name in files for number in _numbers(folder / name)]:
            case [quota, period]:
                yield quota / period


def _folders(controller: str, process: Path) -> Iterator[Path]:
    """Those of the process's group and of each group above it, as far up as they are mounted."""
    groups = {}
    for line in _lines(process / "cgroup"):
        with suppress(ValueError):
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                groups["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for line in _lines(process / "mountinfo"):
        mount, _, system = line.partition(" - ")
        if (group := groups.get(system.partition(" ")[0])) is not None:
            root, mount_point = map(_unescaped, mount.split()[3:5])
            inner = group.relative_to(root) if group.is_relative_to(root) else PurePosixPath()
            yield from (Path(mount_point, folder) for folder in (inner, *inner.parents))


def _numbers(path: Path, after: str = "") -> list[int]:
    """The positive ones. No limit is written as "max" or as -1."""
    words = (word for line in _lines(path) if line.startswith(after) for word in line.split())
    return [int(word) for word in words if word.isdecimal() and int(word)]


def _lines(path: Path) -> list[str]:
    try:
        return os.fsdecode(path.read_bytes()).splitlines()
    except OSError:
        return []


def _unescaped(path: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda octal: chr(int(octal[1], 8)), path)
