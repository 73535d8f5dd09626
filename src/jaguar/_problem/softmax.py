"""The multinomial loss of rows with the classes `codes` and a prediction for each class."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaguar._base.typing import Floats
from jaguar_c.multinomial import softmax


def softmax_values(codes: NDArray[np.integer[Any]], z: Floats) -> Floats:
    return softmax.values(np.ascontiguousarray(codes, np.int64), np.ascontiguousarray(z))


def softmax_differences(codes: NDArray[np.integer[Any]], z: Floats) -> tuple[Floats, Floats, Floats]:
    """Each row's value, and its slope and curvature in each class, from central differences."""
    values, slopes, curvatures = softmax.differences(
        np.ascontiguousarray(codes, np.int64), np.ascontiguousarray(z)
    )
    slopes[np.arange(codes.size), codes] -= 1  # the difference of the term -z[code]
    return values, slopes, curvatures


def softmax_probabilities(codes: NDArray[np.integer[Any]], z: Floats) -> Floats:
    """The central differences of each row's logsumexp, scaled so that rounding leaves their sum at 1.

    A mixed second difference is minus the product of two of them, so they give a row's whole curvature too.
    """
    firsts = softmax.differences(np.ascontiguousarray(codes, np.int64), np.ascontiguousarray(z))[1]
    firsts /= np.einsum("ik->i", firsts)[:, np.newaxis]
    return firsts
