"""Catches labels that would be fitted as classes, and give a model that the user did not mean."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaguar._base.memory import format_size, memory_limit
from jaguar._base.typing import Floats
from jaguar._base.warn import warn_caller
from jaguar._problem.losses import Loss

MOST_CLASSES = 2**16
# A softmax keeps at least a prediction, a probability and a gradient for each row and class.
_BYTES_PER_SCORE = 24
_ALWAYS_FITS = 10**7  # bytes
# The predictions at which a loss function is tried: 0, and powers of 2 on both sides.
_TRIALS = np.concatenate([-(2.0 ** np.arange(10, -2, -1)), [0], 2.0 ** np.arange(-1, 11)])
# Values of a loss are equal within this share of its values near 0.
_RESOLUTION = 1e-6


def check_classes(classes: NDArray[Any], rows: int, loss: Loss) -> None:
    """Refuses too many classes, and warns of a loss function that was not written for ±1."""
    if classes.size > MOST_CLASSES:
        raise ValueError(
            f"y has {classes.size:,} classes, and a model takes at most {MOST_CLASSES:,}; merge the rare "
            "ones, or for regression choose a loss, such as loss='squared_error'"
        )
    needed = _BYTES_PER_SCORE * rows * loss.predictors * (loss.predictors > 1)
    if needed > _ALWAYS_FITS and needed > (limit := memory_limit()).bytes:
        raise MemoryError(
            f"the {loss.name} loss needs over {format_size(needed)} for {rows:,} rows of {classes.size:,} "
            f"classes, and {limit}; loss='logistic' trains one class at a time"
        )
    if loss.function is not None and classes.tolist() != [-1, 1] and (flaw := _flaw_on_signs(loss)):
        warn_caller(
            f"y is taken as classes, which the loss function sees as -1 and 1, and there it {flaw}; "
            "write it for -1 and 1, or pass task='regression' to give it y as it is"
        )


def warn_of_shares(classes: NDArray[Any]) -> None:
    numbers = np.array(classes.tolist()) if classes.dtype.kind == "O" else classes
    if numbers.dtype.kind == "f" and numbers.min() >= 0 and numbers.max() <= 1 and (numbers % 1).any():
        warn_caller(
            f"the {numbers.size} values of y look like shares, but each is taken as a class; to fit shares, "
            "use loss='binomial', with the trials as sample_weight; "
            "if these are classes, pass task='classification'"
        )


def _flaw_on_signs(loss: Loss) -> str | None:
    positive, negative = (loss.values(np.full(_TRIALS.size, sign), _TRIALS) for sign in (1.0, -1.0))
    zero, is_near = _TRIALS.size // 2, np.abs(_TRIALS) <= 1
    if not np.isfinite([positive[zero], negative[zero]]).all():
        return "is not finite"
    near = np.concatenate([positive[is_near], negative[is_near]])
    tiny = _RESOLUTION * float(np.abs(near[np.isfinite(near)]).max())
    with np.errstate(invalid="ignore"):
        preference = positive - negative
        if not (preference[:zero][::-1] - preference[zero + 1 :] > tiny).any():
            return "does not favour a higher prediction for 1 than for -1"
        mirrored = positive - positive[zero], negative[::-1] - negative[zero]
        if np.allclose(*mirrored, rtol=_RESOLUTION, atol=tiny, equal_nan=True):
            return None  # a function of the margin y * z
    if any(_falls_for_ever(values, tiny) for values in (positive[zero:], negative[zero::-1])):
        return "falls without limit"
    if abs(np.nanmin(positive)) <= tiny < _RESOLUTION**0.5 * abs(np.nanmin(negative)):
        return "has a least value of 0 for 1 but not for -1"
    return None


def _falls_for_ever(values: Floats, tiny: float) -> bool:
    """Whether the fall does not slow down as the prediction doubles."""
    falls = -np.diff(values[np.isfinite(values)])
    return bool(falls.size > 1 and falls[-1] > max(0.9 * falls[-2], tiny))
