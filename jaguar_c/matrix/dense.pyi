from typing import Any

import numpy as np
from numpy.typing import NDArray

_Floats = NDArray[np.float64]
_Integers = NDArray[np.int64]

class Dense:
    n_rows: int
    n_features: int
    def __init__(self, array: NDArray[np.floating[Any]]) -> None: ...
    def times(self, w: _Floats, out: _Floats, first: int, last: int) -> None: ...
    def add_transposed(self, values: _Floats, out: _Floats, first: int, last: int) -> None: ...
    def add_gram_product(self, weights: _Floats, w: _Floats, out: _Floats, first: int, last: int) -> None: ...
    def add_moments(self, slopes: _Floats, weights: _Floats, out: _Floats, first: int, last: int) -> None: ...
    def times_each(self, weights: _Floats, out: _Floats, first: int, last: int) -> None: ...
    def add_transposed_each(
        self, values: _Floats, squares: bool, out: _Floats, first: int, last: int
    ) -> None: ...
    def squared_norms(self, scales: _Floats | None, out: _Floats, first: int, last: int) -> None: ...

def add_gram(
    array: NDArray[np.floating[Any]],
    weights: _Floats,
    features: _Integers,
    shifts: _Floats,
    out: _Floats,
    first: int,
    last: int,
) -> None: ...
