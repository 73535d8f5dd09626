"""`minimize`: checks the input, and starts the run that suits the oracle and the method."""

import os
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any

from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from jaguar._base import checks
from jaguar._base.typing import Floats
from jaguar._blackbox.run import CallableRun
from jaguar._blackbox.workers import make_evaluator
from jaguar._constraints.arguments import Constraints, make_region
from jaguar._constraints.region import Region
from jaguar._engine.launch import launch
from jaguar._engine.options import Options, Rate, Seed, Step, feasible_start, make_options
from jaguar._engine.run import DrivenRun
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
        arrays ``nfev``, ``fun`` and ``seconds``). A callable's also has ``history``: None, or the arrays
        ``x`` and ``fun`` of all calls, with the methods ``to_frame`` and ``plot``.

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
    args = args if isinstance(args, tuple) else (args,)
    objective = None
    if isinstance(fun, LinearProblem):
        objective = fun._objective
        for name, given in (
            ("args", args),
            ("workers", workers not in (None, 1)),
            ("vectorized", vectorized),
            ("keep_feasible", keep_feasible),
            ("target", target is not None),
            ("history", history),
        ):
            if given:
                raise ValueError(f"{name} is for a callable, and a LinearProblem cannot take it")
        limits = by_position(fun._columns, {"constraint": constraint, "bounds": bounds})
        region = make_region(objective.size, **limits, intercept=objective.has_intercept)
        start = region.centre() if x0 is None else checks.vector("x0", x0, objective.size)
    elif not callable(fun):
        raise TypeError(f"fun must be a callable or a LinearProblem, not {type(fun).__name__}")
    elif x0 is None:
        raise ValueError("x0 is needed to minimise a callable")
    else:
        start = checks.vector("x0", x0)
        region = make_region(start.size, constraint, bounds)
    options = make_options(region, arguments, None if objective is None else newton_limits(objective))
    start = feasible_start(start, region)
    with ExitStack() as stack:

        def make_callable_run(start: Floats, region: Region, options: Options) -> DrivenRun:
            return CallableRun(start, region, options, make_evaluator(fun, args, workers, vectorized, stack))

        return launch(
            make_callable_run if objective is None else partial(make_linear_run, objective),
            (lambda: {"objective": "a callable"}) if objective is None else objective.identity,
            start,
            region,
            options,
            callback=callback,
            progress=progress,
            checkpoint=checkpoint,
        ).result()
