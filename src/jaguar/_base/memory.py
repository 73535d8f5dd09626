"""How much memory the process may use, and sizes as people write them."""

import ctypes
import mmap
import os
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from jaguar._base import cgroups, checks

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
        ("this machine has", _physical_memory()),
        ("this process's limits allow", _resource_limits()),
        ("this container allows", cgroups.memory_limits()),
    ):
        with suppress(OSError, ValueError):  # A system that does not say sets no limit.
            limits.extend(MemoryLimit(size, holder) for size in sizes if size > 0)
    return min(limits)


def memory_in_use() -> int:
    """The bytes that the process holds, mapped files aside; 0 where the system does not say."""
    _, resident, shared, _ = _usage()
    return resident - shared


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

        mapped, resident, _, data = _usage()
        for kind, size in ((resource.RLIMIT_AS, mapped), (resource.RLIMIT_DATA, data)):
            limit = resource.getrlimit(kind)[0]
            if limit != resource.RLIM_INFINITY:
                yield max(limit - max(size - resident, 0), 1)


def _usage() -> tuple[int, int, int, int]:
    """The bytes that are mapped, resident, resident and shared, and mapped as data. Only Linux says."""
    with suppress(OSError):
        pages = (cgroups.PROCESS / "statm").read_text().split()
        mapped, resident, shared, _, _, data, *_ = (int(count) * mmap.PAGESIZE for count in pages)
        return mapped, resident, shared, data
    return 0, 0, 0, 0
