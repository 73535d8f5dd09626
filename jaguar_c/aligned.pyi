from typing import Any

from numpy.typing import DTypeLike, NDArray

def aligned_empty(count: int, dtype: DTypeLike) -> NDArray[Any]: ...
