import numpy as np
from numpy.typing import NDArray

def values(codes: NDArray[np.int64], z: NDArray[np.float64]) -> NDArray[np.float64]: ...
def differences(
    codes: NDArray[np.int64], z: NDArray[np.float64]
) -> tuple[NDArray[np.float64], NDArray[np.float64]]: ...
