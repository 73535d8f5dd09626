from typing import Any

import numpy as np
from numpy.typing import NDArray

_Floats = NDArray[np.float64]
_Integers = NDArray[np.int64]

class Rows:
    n_rows: int
    n_features: int
    entries: int
    def __init__(
        self,
        starts: _Integers,
        ends: _Integers,
        indices: NDArray[np.signedinteger[Any]] | None,
        values: NDArray[np.floating[Any]],
        n_features: int,
    ) -> None: ...
    def times(self, w: _Floats, out: _Floats, first: int, last: int) -> None: ...
    def add_transposed(self, values: _Floats, out: _Floats, first: int, last: int) -> None: ...
    def add_gram_product(self, weights: _Floats, w: _Floats, out: _Floats, first: int, last: int) -> None: ...
    def add_moments(self, slopes: _Floats, weights: _Floats, out: _Floats, first: int, last: int) -> None: ...
    def add_gram(
        self, weights: _Floats, places: NDArray[np.int32], out: _Floats, first: int, last: int
    ) -> None: ...
    def squared_norms(self, scales: _Floats | None, out: _Floats, first: int, last: int) -> None: ...
    def column_lengths(self, every: int) -> _Integers: ...
