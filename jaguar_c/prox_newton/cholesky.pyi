import numpy as np
from numpy.typing import NDArray

class Cholesky:
    def __init__(self, matrix: NDArray[np.float64]) -> None: ...
