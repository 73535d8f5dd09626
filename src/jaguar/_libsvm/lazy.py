"""`open_libsvm`: files that are read when a fit needs them, and never held in memory whole."""

import math
import os
from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any, Literal

import numpy as np
from scipy import sparse

from jaguar._base.memory import format_size, memory_limit, parse_size
from jaguar._libsvm.cache import StoredBlock, TemporaryStore, explaining_full_disk, kept_blocks
from jaguar._libsvm.compact import MOST_ENTRIES, Layout, label_set
from jaguar._libsvm.files import Sources, sources_name
from jaguar._libsvm.locations import absolute, can_reopen, is_url, list_files, size_of, version_of
from jaguar._libsvm.options import MAX_FEATURES, MAX_LINE_BYTES, ReadOptions
from jaguar._libsvm.parts import SMALLEST_PART, Part, runs, with_label_kind
from jaguar._libsvm.source import Source

# An entry takes about 30 bytes while its block is put together, and that may use a quarter of the memory.
_MEMORY_PER_ENTRY = 120
_MEMORY_PER_BYTE = _MEMORY_PER_ENTRY // 4  # of text, in which an entry takes at least 4
# The options that decide which files are accepted, and what is stored of them.
_STORED_OPTIONS = ("min_index", "max_index", "max_line_bytes", "query_id", "labels")
_MOST_OPEN_FILES = 128


class LibsvmFiles:
    """What `open_libsvm` returns."""

    def __init__(self, sources: Sources, options: ReadOptions, memory: int, cache: Path | None) -> None:
        self.sources, self.options, self.memory, self.cache = sources, options, memory, cache
        self._versions: list[tuple[Source, str | None]] = []
        self._blocks: list[StoredBlock] = []
        self._variants: dict[int, LibsvmFiles] = {}
        self._streams: dict[Source, list[StoredBlock] | None] = {}  # None for one that was read in part

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy opens the cache for itself."""
        if self._streams:
            raise TypeError(f"{self.name} is a stream that has been read, so its rows cannot be copied")
        return LibsvmFiles, (self.sources, self.options, self.memory, self.cache)

    @property
    def name(self) -> str:
        return sources_name(self.sources)

    def __repr__(self) -> str:
        return f"<LIBSVM rows of {self.name}, to be read within {format_size(self.memory)}>"

    def with_targets(self, count: int) -> "LibsvmFiles":
        """The same files, where each row starts with this many numbers. They are parsed once, too."""
        if self.options.targets == count:
            return self
        if count not in self._variants:
            options = replace(self.options, targets=count, multilabel=False, labels="numbers")
            self._variants[count] = LibsvmFiles(self.sources, options, self.memory, self.cache)
        return self._variants[count]

    def laid_out(self, layout: Layout) -> "LibsvmFiles":
        """The same rows, already parsed, with this width and index base."""
        twin = object.__new__(LibsvmFiles)
        vars(twin).update(vars(self))
        twin.options = replace(self.options, n_features=layout.features, zero_based=layout.zero_based)
        return twin

    def stored(self, progress: bool = False) -> list[StoredBlock]:
        """The rows in the cache. Files are parsed if they have not been, or have changed since."""
        versions = [(file, version_of(file)) for file in list_files(self.sources)]
        may_differ = any(version is None and is_url(file) for file, version in versions)
        is_intact = all(home.is_intact() for home in {block.home for block in self._blocks})
        if versions != self._versions or may_differ or not is_intact:
            self._versions, self._blocks = [], []
            self._blocks = list(self._store(versions, progress or self.options.progress))
            self._versions = versions
        return self._blocks

    def layout(self, zero_based: bool = False) -> Layout:
        """`zero_based` settles what the options and the files leave open."""
        options = self.options
        if zero_based and options.zero_based == "auto":
            options = replace(options, zero_based=True)
        return Layout.of((block.extent for block in self.stored()), options)

    def blocks(self, zero_based: bool = False) -> Iterator[tuple[sparse.csr_matrix, Any]]:
        """X and y, some rows at a time."""
        layout = self.layout(zero_based)
        for block in self._blocks:
            rows, labels = block.load()
            X = rows._replace(columns=layout.columns(rows.columns)).to_scipy(layout.features)
            y = np.array(labels.decoded())
            yield X, list(map(label_set, y.tolist())) if self.options.multilabel else y

    def _store(self, known: list[tuple[Source, str | None]], progress: bool) -> Iterator[StoredBlock]:
        files, versions = [file for file, _ in known], [version for _, version in known]
        options = with_label_kind(files, replace(self.options, progress=progress))
        entries = min(self.memory // _MEMORY_PER_ENTRY, MOST_ENTRIES)
        if self.cache is not None:
            with explaining_full_disk(self.cache):
                self.cache.mkdir(parents=True, exist_ok=True)
        temporary = cache(lambda: TemporaryStore(self.cache))
        sizes = [math.inf if version is None else size_of(file) for file, version in known]
        for run in _runs(sizes, min(SMALLEST_PART, self.memory // _MEMORY_PER_BYTE + 1)):
            part, first, stored = Part(files[run], options), files[run.start], None
            if not can_reopen(first):
                if first not in self._streams:
                    self._streams[first] = None
                    self._streams[first] = temporary().add(part.blocks(entries))
                if (stored := self._streams[first]) is None:
                    raise ValueError(f"{self.name} was read in part, and cannot be read again")
            elif self.cache is not None and versions[run.start] is not None:
                how = {name: getattr(options, name) for name in _STORED_OPTIONS}
                how |= {"multilabel": True} if options.multilabel else {}
                how |= {"targets": options.targets} if options.targets > 1 else {}
                sources = [how | {"file": absolute(file)} for file in part.files]
                stored = kept_blocks(self.cache, sources, versions[run], part.blocks(entries))
            if stored is None:
                stored = temporary().add(part.blocks(entries))
            if stored and options.labels == "auto":  # No file could be looked into ahead of a stream.
                levels = stored[0].load().labels.levels
                is_text = levels.size and (not options.multilabel or np.char.startswith(levels, " ").any())
                options = replace(options, labels="text" if is_text else "numbers")
            yield from stored


def _runs(sizes: list[float], limit: int) -> list[slice]:
    """Files under `limit` share blocks. Larger ones do if their caches would be too many to keep open."""
    most = _MOST_OPEN_FILES
    if hasattr(os, "sysconf") and (allowed := os.sysconf("SC_OPEN_MAX")) > 0:
        most = min(most, allowed // 4)
    # A file of unknown size stands alone, and parts its neighbours.
    most += 2 * sizes.count(math.inf)
    while len(found := runs(sizes, limit)) > max(most, 1):
        limit *= 2
    return found


def open_libsvm(
    path_or_file: Sources,
    *,
    memory: int | str | None = None,
    cache: str | os.PathLike[str] | None = None,
    n_features: int | None = None,
    zero_based: bool | Literal["auto"] = "auto",
    multilabel: bool = False,
    query_id: bool = False,
    max_features: int = MAX_FEATURES,
    max_line_bytes: int = MAX_LINE_BYTES,
    n_jobs: int | None = None,
    progress: bool = False,
) -> LibsvmFiles:
    """Name LIBSVM files that may be larger than memory, for `fit` and for a model's predictions.

    Nothing is read yet. On one machine the first use parses the files into a binary cache, which is then
    streamed. With ``fit(data, workers=client)`` each Dask worker reads and keeps some of the rows instead.

    Parameters
    ----------
    path_or_file : path, file or list
        As in `load_libsvm`. A path may also be a URL that fsspec can open.
    memory : int or str, optional
        What a fit on one machine may use, in bytes or as text such as ``"2GB"``. By default it is half of
        what the process may use, a container's limit included.
    cache : path, optional
        A folder that keeps the parsed rows for later programs. A file that has changed is parsed again.
        By default the cache is a temporary file, which lasts as long as the returned object.
    n_features, zero_based, multilabel, query_id, max_features, max_line_bytes, n_jobs, progress
        As in `load_libsvm`. A fit makes no use of query ids.

    Returns
    -------
    object
        The X of `fit`, which then takes no y.

    Examples
    --------
    >>> import io, jaguar
    >>> data = jaguar.open_libsvm(io.StringIO("+1 1:0.5 3:2\\n-1 2:1\\n"), memory="200MB")
    >>> jaguar.fit(data).predict(data).tolist()
    [1.0, -1.0]
    """
    options = ReadOptions(
        n_features=n_features,
        zero_based=zero_based,
        multilabel=multilabel,
        query_id=query_id,
        max_features=max_features,
        max_line_bytes=max_line_bytes,
        n_jobs=n_jobs,
        progress=progress,
    )
    size = memory_limit().bytes // 2 if memory is None else parse_size("memory", memory)
    if cache is not None and os.path.exists(cache) and not os.path.isdir(cache):
        raise NotADirectoryError(f"cache must be a folder, and {os.fspath(cache)} is a file")
    return LibsvmFiles(path_or_file, options, size, None if cache is None else Path(cache).absolute())
