"""`minimize` and `least_squares`: they check the input, and start the run that suits it."""

import os
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any

from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from jaguar._base import checks
from jaguar._blackbox.run import make_run
from jaguar._blackbox.workers import Call
from jaguar._constraints.arguments import Constraints, make_region
from jaguar._engine.launch import launch
from jaguar._engine.options import Rate, Seed, Step, feasible_start, make_options
from jaguar._linear.runs import make_linear_run, newton_limits
from jaguar._problem.columns import by_position
from jaguar._problem.linear_problem import LinearProblem


def minimize(
    fun: Callable[..., Any] | LinearProblem,
    x0: ArrayLike | None = None,
    args: Any = (),
    *,
    method: str = "auto",
    constraint: Constraints | None = None,
    bounds: Any = None,
    keep_feasible: bool = False,
    estimator: str = "jaguar",
    batch: int = 1,
    tau: ArrayLike | None = None,
    step: Step = None,
    momentum: Rate = None,
    feedback: str = "one-point",
    max_evals: int | None = None,
    max_iter: int | None = None,
    max_time: float | None = None,
    tol: float | None = None,
    target: float | None = None,
    seed: Seed = None,
    callback: Callable[..., Any] | None = None,
    workers: Any = None,
    asynchronous: bool = False,
    vectorized: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = False,
    history: bool = False,
) -> OptimizeResult:
    """Minimise a function from its values alone.

    Parameters
    ----------
    fun : callable or LinearProblem
        ``fun(x, *args) -> float``, which may be noisy, or a `LinearProblem`.
    x0 : array_like, optional
        The start, which a callable needs. A `LinearProblem` starts by default at the simplex's centre,
        else at the feasible point nearest 0. An infeasible start is projected, with a warning.
    args : tuple
        Further arguments of a callable.
    method : str, default "auto"
        ``"coordinate-newton"``, or one of the paper's: ``"frank-wolfe"``, ``"gradient-descent"``,
        ``"stochastic-frank-wolfe"``. ``"auto"`` is the first of these that takes the other options.
    constraint : a set, scipy.optimize.LinearConstraint, Monotone or list, optional
        Where the result must lie. A set is a `Simplex`, `L1Ball`, `L2Ball`, `LpBall`, `Box` or an object with
        ``lmo(g)``. A list may hold linear constraints, orders, a simplex and boxes. None limits an intercept.
    bounds : scipy.optimize.Bounds or sequence, optional
        A ``(lower, upper)`` pair for each coordinate, or one pair for all. None means no limit.
        A callable is never called outside them.
    keep_feasible : bool, default False
        Whether to call a callable only inside the constraint too. Otherwise probes may leave it by τ.
        A LinearConstraint's own ``keep_feasible`` also turns this on.
    estimator : str, default "jaguar"
        How the paper's methods estimate the gradient: ``"jaguar"``, or the baselines ``"full"``,
        ``"coordinates"``, ``"l2-smoothing"``, ``"l1-smoothing"`` and ``"gaussian"``.
    batch : int, default 1
        Coordinates or directions probed together. Raise it to give `workers` enough to do.
    tau : float or array_like, optional
        The difference step. By default it is chosen from the noise.
    step, momentum : float or callable, optional
        γ and η of the paper's methods, as numbers or functions of the step k. By default, the paper's.
        ``step="corrective"`` makes Frank-Wolfe minimise over all its vertices, which is far more accurate.
        ``"auto"`` takes that step for an `LpBall` or a set of your own.
    feedback : {"one-point", "two-point"}
        ``"two-point"`` passes the same ``seed=`` keyword to the calls that make up one difference.
    max_evals, max_iter : int, optional
        Limits on the values asked for, and on the steps (the paper's methods) or sweeps (coordinate Newton).
    max_time : float, optional
        A limit in seconds. With no limit of any kind, a callable gets 1000(d + 1) calls, and a
        `LinearProblem` 10,000 sweeps of coordinate Newton, or 100 to 1000 of the paper's methods.
    tol : float, optional
        Stop when the optimality measure has fallen to this share of its value at the start.
        0 runs to the budget.
    target : float, optional
        Stop with success once a callable's value at a feasible point is at or below this, and fresh calls
        confirm it.
    seed : int or numpy.random.Generator, optional
        The same seed gives the same run.
    callback : callable, optional
        ``callback(x)`` or ``callback(intermediate_result)``, as in SciPy, once an iteration for a callable
        and once a sweep for a `LinearProblem`. It may raise StopIteration.
    workers : int, map-like callable, concurrent.futures.Executor or dask.distributed.Client, optional
        Where to call `fun`. An int is a number of processes, and -1 is one for each core.
    asynchronous : bool, default False
        Whether each worker gets a new point as soon as it is free, whatever calls are still under way. The
        run then depends on their timing, so a seed does not repeat it. The paper's methods cannot do this.
    vectorized : bool, default False
        Whether `fun` takes points as the rows of an array, and returns one value for each.
    checkpoint : path, optional
        The run saves there as it goes and when interrupted, and resumes from it if it exists.
    progress : bool, default False
        Whether to show a progress bar on standard error.
    history : bool, default False
        Whether to keep every point and value of a callable, as ``result.history``.

    Returns
    -------
    scipy.optimize.OptimizeResult
        With ``x``, ``fun``, ``success`` (`tol` or `target` was met), ``status`` (a `Status`), ``message``,
        ``nit``, ``nfev``, ``jac`` (the gradient memory), ``gap`` (an estimate of the Frank-Wolfe gap, or None
        if the region is unbounded), ``tau`` (for each coordinate), ``method`` and ``trace`` (thinned
        arrays ``nfev``, ``fun`` and ``seconds``). A callable's also has ``stage`` (the default method's last,
        in a word, else None) and ``history``: None, or the arrays ``x`` and ``fun`` of all calls, with the
        methods ``to_frame`` and ``plot``.

    Notes
    -----
    An exception during the run, Ctrl-C included, propagates with the result so far as its attribute
    ``jaguar_result``.

    Examples
    --------
    >>> import jaguar
    >>> result = jaguar.minimize(lambda x: (x[0] - 1) ** 2 + (x[1] + 2) ** 2, [0, 0], seed=0)
    >>> result.x.round(4)
    array([ 1., -2.])
    """
    arguments = dict(locals())
    if not isinstance(fun, LinearProblem):
        if not callable(fun):
            raise TypeError(f"fun must be a callable or a LinearProblem, not {type(fun).__name__}")
        if x0 is None:
            raise ValueError("x0 is needed to minimise a callable")
        return _minimize_callable(fun, arguments)
    for name, given in (
        ("args", not isinstance(args, tuple) or args),
        ("workers", workers not in (None, 1)),
        ("asynchronous", asynchronous),
        ("vectorized", vectorized),
        ("keep_feasible", keep_feasible),
        ("target", target is not None),
        ("history", history),
    ):
        if given:
            raise ValueError(f"{name} is for a callable, and a LinearProblem cannot take it")
    objective, limits = (
        fun._objective,
        by_position(fun._columns, {"constraint": constraint, "bounds": bounds}),
    )
    region = make_region(objective.size, **limits, intercept=objective.has_intercept)
    start = region.centre() if x0 is None else checks.vector("x0", x0, objective.size)
    options = make_options(region, arguments, newton_limits(objective))
    return launch(
        partial(make_linear_run, objective),
        objective.identity,
        feasible_start(start, region),
        region,
        options,
        callback=callback,
        progress=progress,
        checkpoint=checkpoint,
    ).result()


def least_squares(
    residuals: Callable[..., Any],
    x0: ArrayLike,
    args: Any = (),
    *,
    method: str = "auto",
    constraint: Constraints | None = None,
    bounds: Any = None,
    keep_feasible: bool = False,
    estimator: str = "jaguar",
    batch: int = 1,
    tau: ArrayLike | None = None,
    step: Step = None,
    momentum: Rate = None,
    feedback: str = "one-point",
    max_evals: int | None = None,
    max_iter: int | None = None,
    max_time: float | None = None,
    tol: float | None = None,
    target: float | None = None,
    seed: Seed = None,
    callback: Callable[..., Any] | None = None,
    workers: Any = None,
    asynchronous: bool = False,
    vectorized: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = False,
    history: bool = False,
) -> OptimizeResult:
    """Minimise f(x) = Σ rᵢ(x)² from the values of the residuals r alone.

    It keeps an estimate of their Jacobian, which every call corrects, and takes Levenberg-Marquardt steps.
    After the first d + 2 calls a step costs one call or a few, where `minimize` needs d or more.

    Parameters
    ----------
    residuals : callable
        ``residuals(x, *args) -> array_like``, with the same number m of entries in each call, in any shape.
        They may be noisy. A NaN or an infinity among them, or in their place, marks a call that failed.
    x0 : array_like of shape (d,)
        The start. Its entries also say how large each variable is.
    args, method, constraint, bounds, keep_feasible, estimator, tau, step, momentum, feedback
        As in `minimize`. The paper's methods see only the sum of squares.
    batch : int, default 1
        The points that are evaluated together. Set it to the number of `workers`.
    max_evals, max_iter, max_time, tol, target, seed, callback, checkpoint, progress, history
        As in `minimize`. An iteration is one step, and `target` is a sum of squares.
    workers, asynchronous, vectorized
        As in `minimize`. A vectorised function returns a row of residuals for each point.

    Returns
    -------
    scipy.optimize.OptimizeResult
        As from `minimize`: ``fun`` is the sum of squares, not halved, and ``jac`` is its gradient, of shape
        (d,). ``residuals``, of shape (m,), are those whose squares make up ``fun``. They are None only if
        the run was cut short, and ``fun`` is an estimate.

    Examples
    --------
    >>> import jaguar, numpy as np
    >>> t = np.linspace(0, 4, 20)
    >>> y = 300 * np.exp(-0.7 * t)
    >>> result = jaguar.least_squares(lambda x: x[0] * np.exp(-x[1] * t) - y, [100, 1], seed=0)
    >>> result.x.round(4)
    array([300. ,   0.7])
    """
    arguments = dict(locals())
    if not callable(residuals):
        raise TypeError(f"residuals must be a callable, not {type(residuals).__name__}")
    return _minimize_callable(residuals, arguments | {"has_residuals": True})


def _minimize_callable(fun: Callable[..., Any], arguments: dict[str, Any]) -> OptimizeResult:
    start, args = checks.vector("x0", arguments["x0"]), arguments["args"]
    region = make_region(start.size, arguments["constraint"], arguments["bounds"])
    options = make_options(region, arguments)
    call = Call(
        fun, args if isinstance(args, tuple) else (args,), arguments["vectorized"], options.has_residuals
    )
    with ExitStack() as stack:
        run = launch(
            partial(make_run, call, arguments["workers"], stack),
            lambda: {"objective": "residuals" if options.has_residuals else "a callable"},
            feasible_start(start, region),
            region,
            options,
            **{name: arguments[name] for name in ("callback", "progress", "checkpoint")},
        )
    result = run.result()
    run.warn()
    return result
