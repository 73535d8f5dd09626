import numpy as np
from numpy.typing import NDArray

def sample_rows(weights: NDArray[np.float64], share: float, number: int) -> NDArray[np.float64]: ...
