"""How much memory the process may use, and sizes as people write them."""

import ctypes
import mmap
import os
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from jaguar._base import checks

_PROCESS = Path("/proc/self")
# The file that holds a control group's limit, by the type of its file system: version 1, and version 2.
_GROUP_LIMIT_FILES = {"cgroup": "memory.limit_in_bytes", "cgroup2": "memory.max"}
_PREFIXES = "kmgt"


class MemoryLimit(NamedTuple):
    bytes: int
    holder: str

    def __str__(self) -> str:
        """A clause for a message, such as "this container allows 2 GB"."""
        return f"{self.holder} {format_size(self.bytes)}"


def memory_limit() -> MemoryLimit:
    """The least of the machine's memory, the process's resource limits and its container's limit."""
    limits = [MemoryLimit(sys.maxsize, "a process can address")]
    for holder, sizes in (
        ("this machine has", _physical_memory),
        ("this process's limits allow", _resource_limits),
        ("this container allows", _control_group_limits),
    ):
        with suppress(OSError, ValueError):  # A system that does not say sets no limit.
            limits.extend(MemoryLimit(size, holder) for size in sizes() if size > 0)
    return min(limits)


def parse_size(name: str, size: object) -> int:
    """Bytes, from a count of them or from text such as "2GB", "2g" (both 10**9) or "512 MiB"."""
    if not isinstance(size, str):
        return int(checks.number(name, size, 1))
    match = re.fullmatch(rf"\s*(\d+\.?\d*(?:e\d\d?)?|\.\d+)\s*(?:([{_PREFIXES}])(i?))?b?\s*", size.lower())
    if match is None:
        raise ValueError(f"{name} must be a size such as '500MB' or '2GB', not {size!r}")
    number, prefix, is_binary = match.groups()
    unit = (1024 if is_binary else 1000) ** (_PREFIXES.index(prefix) + 1) if prefix else 1
    return parse_size(name, float(number) * unit)


def format_size(size: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB"):
        if round(size) < 1000:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:.3g} TB" if round(size) < 1000 else f"{size:,.0f} TB"


def _physical_memory() -> Iterator[int]:
    if sys.platform == "win32":
        # MEMORYSTATUSEX: 64 bytes, which open with their count and hold the total in the second word.
        status = (ctypes.c_uint64 * 8)(64)
        if ctypes.windll.kernel32.GlobalMemoryStatusEx(status):
            yield status[1]
    else:
        yield os.sysconf("SC_PHYS_PAGES") * mmap.PAGESIZE


def _resource_limits() -> Iterator[int]:
    """These count address space, so what libraries have reserved and not filled is taken off."""
    if sys.platform != "win32":
        import resource

        mapped = resident = data = 0
        with suppress(OSError):
            mapped, resident, _, _, _, data, *_ = map(int, (_PROCESS / "statm").read_text().split())
        for kind, pages in ((resource.RLIMIT_AS, mapped), (resource.RLIMIT_DATA, data)):
            limit = resource.getrlimit(kind)[0]
            if limit != resource.RLIM_INFINITY:
                yield max(limit - max(pages - resident, 0) * mmap.PAGESIZE, 1)


def _control_group_limits() -> Iterator[int]:
    """Those of the process's group and of each group above it, as far up as they are mounted."""
    groups = {}
    for line in os.fsdecode((_PROCESS / "cgroup").read_bytes()).splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for line in os.fsdecode((_PROCESS / "mountinfo").read_bytes()).splitlines():
        mount, _, system = line.partition(" - ")
        if (kind := system.partition(" ")[0]) in groups:
            root, mount_point = mount.split()[3:5]
            group = groups[kind]
            inner = group.relative_to(root) if group.is_relative_to(root) else PurePosixPath()
            for folder in (inner, *inner.parents):
                with suppress(OSError, ValueError):  # No such file, or "max".
                    yield int(Path(mount_point, folder, _GROUP_LIMIT_FILES[kind]).read_text())
