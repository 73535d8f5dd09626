from typing import Any, Literal, TypeAlias, final

import numpy as np
from numpy.typing import NDArray

_FaultKind: TypeAlias = Literal["label", "query id", "no query id", "entry", "index range", "repeated index"]

PADDING: bytes
MAX_WORD_BYTES: int

class ParseFault(Exception):
    kind: _FaultKind
    lines: int
    before: bytes
    after: bytes
    def __init__(self, kind: _FaultKind, lines: int, before: bytes, after: bytes) -> None: ...

@final
class Rows:
    label_starts: NDArray[np.int64]
    labels: NDArray[np.float64]
    query_ids: NDArray[np.int64] | None
    entry_starts: NDArray[np.int64]
    indices: NDArray[np.int64]
    values: NDArray[np.float64]
    def __init__(
        self,
        *,
        label_starts: NDArray[np.int64],
        labels: NDArray[np.float64],
        query_ids: NDArray[np.int64] | None,
        entry_starts: NDArray[np.int64],
        indices: NDArray[np.int64],
        values: NDArray[np.float64],
    ) -> None: ...

@final
class Parser:
    def __init__(
        self,
        *,
        min_index: int,
        max_index: int,
        multilabel: bool,
        query_id: bool,
        words: bool = False,
        optional_labels: bool = False,
        infinite_labels: bool = False,
    ) -> None: ...
    def parse(self, text: bytes) -> tuple[Rows, int, int, list[str] | None, int, int]: ...

@final
class Memory:
    @property
    def size(self) -> int: ...
    def resize(self, size: int) -> None: ...
    def __buffer__(self, flags: int, /) -> memoryview: ...

def format_rows(rows: Rows) -> bytes: ...
def drop_entries_above(
    last_index: int, starts: NDArray[Any], indices: NDArray[Any], values: NDArray[np.float64]
) -> int: ...
