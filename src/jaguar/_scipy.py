"""`scipy_method`: jaguar as a custom method of `scipy.optimize.minimize`."""

import inspect
import math
import numbers
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult, OptimizeWarning

from jaguar._minimize import minimize

_OPTIONS = frozenset(inspect.signature(minimize).parameters)
_SCIPY_NAMES = {"maxiter": "max_iter", "maxfev": "max_evals", "maxfun": "max_evals", "disp": "progress"}
_LEAST_BUDGETS = {"max_iter": 0, "max_evals": 1}
_DERIVATIVES = ("jac", "hess", "hessp")


def scipy_method(
    fun: Callable[..., Any], x0: ArrayLike, args: Any = (), *, constraints: Any = (), **options: Any
) -> OptimizeResult:
    """Pass this as ``method=`` to `scipy.optimize.minimize`.

    `bounds`, `tol` and `callback` work as usual, and so does a `LinearConstraint` or a list of them, with
    its ``keep_feasible``. ``options`` takes the keywords of `jaguar.minimize`, and SciPy's ``maxiter``,
    ``maxfev`` and ``disp``. Derivatives and unknown options are left unused, with a warning.

    Raises
    ------
    ValueError
        For a `NonlinearConstraint`, or a constraint given as a dict.

    Examples
    --------
    >>> import jaguar, scipy.optimize
    >>> f = lambda x: (x[0] - 2) ** 2
    >>> result = scipy.optimize.minimize(f, [0.0], method=jaguar.scipy_method, bounds=[(-1, 1)])
    >>> result.x.round(6)
    array([1.])
    """
    known: dict[str, Any] = {}
    unused = []
    for name, value in options.items():
        own_name = _SCIPY_NAMES.get(name, name)
        if own_name in known:
            raise ValueError(f"the option {own_name} is given twice, once under SciPy's name for it")
        if own_name in _OPTIONS:
            known[own_name] = (
                _budget(value, _LEAST_BUDGETS[own_name]) if own_name in _LEAST_BUDGETS else value
            )
        elif value is not None and not (name in _DERIVATIVES and value is False):
            unused.append(name)
    if unused:
        warnings.warn(f"jaguar does not use: {', '.join(unused)}", OptimizeWarning, stacklevel=3)
    known["constraint"] = [*_as_list(constraints), *_as_list(known.get("constraint"))]
    return minimize(fun, x0, args, **known)


def _budget(limit: Any, least: int) -> Any:
    """SciPy only compares a count with its limit, so any number will do there."""
    if isinstance(limit, np.ndarray) and limit.size == 1:
        limit = limit.item()
    if not isinstance(limit, numbers.Real) or math.isnan(limit):
        return limit
    return None if limit == math.inf else math.ceil(max(float(limit), least))


def _as_list(constraints: Any) -> list[Any]:
    if hasattr(constraints, "lmo") or not isinstance(constraints, Iterable):
        return [constraints]
    return [constraints] if isinstance(constraints, dict) and constraints else list(constraints)
