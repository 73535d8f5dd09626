"""`Optimizer`: a run that leaves the evaluations to its user."""

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from jaguar._base import checks
from jaguar._base.typing import Floats, State
from jaguar._blackbox.asynchronous import AsynchronousGate
from jaguar._blackbox.gate import Gate
from jaguar._blackbox.search import Request
from jaguar._blackbox.values import as_values
from jaguar._constraints.arguments import Constraints, make_region
from jaguar._constraints.linear import public_form
from jaguar._constraints.region import Region
from jaguar._constraints.sets import Box
from jaguar._engine.migrations import migrate_run
from jaguar._engine.options import (
    Options,
    Rate,
    Seed,
    Step,
    feasible_start,
    make_options,
    with_checked_limits,
)

_PICKLE_VERSION = 3


class Optimizer:
    """Minimise by ask and tell, when the values come from a laboratory, a queue or another program.

    With the same seed it gives exactly the run of `minimize`. It can be pickled between any two calls.

    Parameters
    ----------
    x0 : array_like
        The start.
    method, constraint, bounds, keep_feasible, estimator, batch, tau, step, momentum, feedback
        As in `minimize`. Under two-point feedback, evaluate each point with its entry of `seeds`.
    max_evals, max_iter, max_time, tol, target, seed, history
        As in `minimize`. The clock of `max_time` stands still while the optimizer is pickled.
    asynchronous : bool, default False
        Whether `ask` gives new points whatever is still out, and `tell` takes any of those in any order.

    Examples
    --------
    >>> import jaguar
    >>> optimizer = jaguar.Optimizer([0.0, 0.0], seed=0)
    >>> while not optimizer.done:
    ...     optimizer.tell([((p - 3) ** 2).sum() for p in optimizer.ask()])
    >>> optimizer.result().x.round(4)
    array([3., 3.])
    """

    def __init__(
        self,
        x0: ArrayLike,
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
        history: bool = False,
        asynchronous: bool = False,
    ) -> None:
        arguments = dict(locals())
        start = checks.vector("x0", x0)
        region = make_region(start.size, constraint, bounds)
        options = make_options(region, arguments)
        self._x0 = feasible_start(start, region)
        self._gate = _make_gate(self._x0, region, options)
        self._seeds: list[int] = []  # Those of the last asynchronous `ask`.
        self._was_asked = False
        self._extension: State = {}  # Limits that take effect at the next `tell`.
        self._prepare()

    @property
    def done(self) -> bool:
        """Whether the run has ended."""
        return self._gate.done

    @property
    def seeds(self) -> list[int]:
        """A seed for each point of the latest `ask`. The points of one difference share theirs."""
        return self._seeds.copy() if self._gate.options.asynchronous else self._gate.seeds(self._request())

    def ask(self, count: int | None = None) -> Floats:
        """The points to evaluate, one in each row. Until `tell`, asking again gives the same ones.

        An asynchronous optimizer instead gives `count` new points each time, by default `batch`. It gives
        fewer, or none, only if those that are out use up the budget, or the run is ending or done.
        """
        if isinstance(gate := self._gate, AsynchronousGate):
            keys = gate.take(gate.options.batch if count is None else checks.integer("count", count))
            self._seeds = [gate.out[key].seed for key in keys]
            return np.reshape([gate.out[key].point for key in keys], (-1, self._x0.size))
        if count is not None:
            raise ValueError(
                "ask(count) needs Optimizer(..., asynchronous=True); or set batch, and call ask()"
            )
        points = self._request().points.copy()
        self._was_asked = True
        return points

    def tell(self, values: ArrayLike, points: ArrayLike | None = None) -> None:
        """Give one value for each point that is out, in order. NaN stands for an evaluation that failed.

        An asynchronous optimizer also takes the values of some `points` alone, in any order, and even after
        it is done. They must be exactly as `ask` gave them, in rows. If any is not, nothing is taken.
        """
        gate = self._gate
        was_done = gate.done
        if isinstance(gate, AsynchronousGate):
            keys = list(gate.out) if points is None else gate.find(self._as_rows(points))
            for key, value in zip(keys, as_values(values, len(keys)), strict=True):
                gate.give(key, value)
        elif points is not None:
            raise ValueError("tell(values, points) needs Optimizer(..., asynchronous=True)")
        else:
            self._tell_request(values)
        if self.done and not was_done:
            self._gate.warn()

    def _as_rows(self, points: ArrayLike) -> Floats:
        rows, size = checks.finite_array("points", points), self._x0.size
        if rows.size and rows.shape[-1:] != (size,) and (size > 1 or rows.ndim > 1):
            raise ValueError(f"points must be rows of {size} numbers, not of shape {rows.shape}")
        return rows.reshape(-1, size)

    def _tell_request(self, values: ArrayLike) -> None:
        request = self._request()
        if not self._was_asked:
            raise RuntimeError(
                "tell() needs a call of ask() before it, and another if the optimizer was "
                "unpickled by a release or processor that asks for other points"
            )
        self._gate.answers = as_values(values, len(request.points))
        self._gate.settle()
        self._was_asked = False
        self._apply_extension()
        self._prepare()

    def extend(
        self,
        *,
        max_evals: int | None = None,
        max_iter: int | None = None,
        max_time: float | None = None,
        tol: float | None = None,
        target: float | None = None,
    ) -> None:
        """Go on under new limits, also after the run is done. Those not given stay as they are.

        Each budget counts the whole run. Points that are out can still be told.
        """
        limits = {name: limit for name, limit in locals().items() if name != "self" and limit is not None}
        if not limits:
            raise TypeError("extend() needs max_evals, max_iter, max_time, tol or target")
        gate = self._gate
        options = with_checked_limits(dataclasses.replace(gate.options, **limits))
        spent = {"max_evals": gate.nfev, "max_iter": gate.iterations, "max_time": gate.trace.seconds}
        for name in spent.keys() & limits.keys():
            if limits[name] <= spent[name]:
                raise ValueError(
                    f"{name} counts the whole run, so it must be above the {spent[name]:g} that are spent, "
                    f"not {limits[name]:g}"
                )
        self._extension |= {name: getattr(options, name) for name in limits}
        # Under another budget the method may ask for other points, so it first takes those that are out.
        if not self._was_asked:
            self._apply_extension()
            self._prepare()

    def _apply_extension(self) -> None:
        if self._extension:
            state = self.__getstate__()
            self._load(state | {"options": state["options"] | self._extension, "status": None})
            self._extension = {}

    def result(self) -> OptimizeResult:
        """The result, as `minimize` returns it. Before the run is done, the result so far."""
        return self._gate.result()

    def _request(self) -> Request:
        request = self._gate.pending()
        if request is None:
            raise RuntimeError("the run is done: see result()")
        return request

    def _prepare(self) -> None:
        """Move on to a request with points in it; a step on a fixed coordinate has none."""
        while (request := self._gate.pending()) is not None and not len(request.points):
            self._gate.settle()

    def __getstate__(self) -> State:
        gate, region = self._gate, self._gate.region
        return {
            "version": _PICKLE_VERSION,
            "x0": self._x0,
            "constraint": region.shape if region.polyhedron is None else public_form(region.polyhedron),
            "bounds": (region.lower, region.upper),
            "options": {
                field.name: getattr(gate.options, field.name) for field in dataclasses.fields(Options)
            },
            "run": gate.state(),
            "status": gate.status,
            "asked": self._request().points if self._was_asked else None,
            "extension": self._extension,
            "seeds": self._seeds,
        }

    def __setstate__(self, state: State) -> None:
        self._load(_migrate(state))

    def _load(self, state: State) -> None:
        self._extension, self._seeds = state.get("extension", {}), state.get("seeds", [])
        self._x0 = state["x0"]
        region = make_region(self._x0.size, state["constraint"], Box(*state["bounds"]))
        self._gate = gate = _make_gate(self._x0, region, Options(**state["options"]))
        gate.restore(state["run"])
        if state["status"] is not None:
            gate.stop(state["status"])
        gate.trace.deadline -= gate.trace.seconds
        self._prepare()
        # If this processor or release would ask for other points, values for the old ones must be refused.
        request = gate.pending()
        self._was_asked = request is not None and np.array_equal(state["asked"], request.points)


def _make_gate(x0: Floats, region: Region, options: Options) -> Gate:
    return (AsynchronousGate if options.asynchronous else Gate)(x0, region, options)


def _migrate(state: State) -> State:
    """A pickle of any release, as this one would have written it. Missing options take their defaults."""
    if state["version"] > _PICKLE_VERSION:
        raise ValueError("this Optimizer was pickled by a newer jaguar-c; upgrade to load it")
    return state | {"run": migrate_run(state["run"], state["version"])}
