"""`scipy_method`: jaguar as a custom method of `scipy.optimize.minimize`."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult, OptimizeWarning

from jaguar._minimize import minimize

_OPTIONS = frozenset(inspect.signature(minimize).parameters)
_SCIPY_NAMES = {"maxiter": "max_iter", "maxfev": "max_evals", "maxfun": "max_evals", "disp": "progress"}
_DERIVATIVES = ("jac", "hess", "hessp")


def scipy_method(
    fun: Callable[..., Any], x0: ArrayLike, args: Any = (), *, constraints: Any = (), **options: Any
) -> OptimizeResult:
    """Pass this as ``method=`` to `scipy.optimize.minimize`.

    `bounds`, `tol` and `callback` work as usual. ``options`` takes the keywords of `jaguar.minimize`, and
    SciPy's ``maxiter``, ``maxfev`` and ``disp``. Derivatives and unknown options are left unused, with a
    warning.

    Raises
    ------
    ValueError
        If SciPy's `constraints` are given. Pass a set as ``options={"constraint": ...}``.

    Examples
    --------
    >>> import jaguar, scipy.optimize
    >>> f = lambda x: (x[0] - 2) ** 2
    >>> result = scipy.optimize.minimize(f, [0.0], method=jaguar.scipy_method, bounds=[(-1, 1)])
    >>> result.x.round(6)
    array([1.])
    """
    if constraints is not None and not (isinstance(constraints, list | tuple | dict) and not constraints):
        raise ValueError(
            "jaguar cannot honour SciPy's constraints. Give bounds, or a set such as jaguar.Simplex() or "
            "jaguar.L2Ball(radius) as options={'constraint': ...}"
        )
    known: dict[str, Any] = {}
    unused = []
    for name, value in options.items():
        own_name = _SCIPY_NAMES.get(name, name)
        if own_name in known:
            raise ValueError(f"the option {own_name} is given twice, once under SciPy's name for it")
        if own_name in _OPTIONS:
            known[own_name] = value
        elif value is not None and not (name in _DERIVATIVES and value is False):
            unused.append(name)
    if unused:
        warnings.warn(f"jaguar does not use: {', '.join(unused)}", OptimizeWarning, stacklevel=3)
    return minimize(fun, x0, args, **known)
