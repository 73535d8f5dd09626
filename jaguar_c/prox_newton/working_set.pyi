import numpy as np
from numpy.typing import NDArray

from jaguar_c.matrix.columns import Columns

class WorkingSet:
    size: int
    entries: int
    def __init__(self, columns: Columns, wanted: NDArray[np.uint8] | None = None) -> None: ...
