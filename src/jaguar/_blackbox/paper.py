"""One of the paper's methods as a search on a callable."""

import math

import numpy as np

from jaguar._base.status import Status
from jaguar._base.typing import Floats, State
from jaguar._blackbox.calibration import Calibration
from jaguar._blackbox.noise import EXACT, count_unequal
from jaguar._blackbox.search import Request, reopened
from jaguar._blackbox.sizes import variable_sizes
from jaguar._constraints.region import Region
from jaguar._engine import paper
from jaguar._engine.options import FRANK_WOLFE, Options
from jaguar_c.first_order import estimators, methods, sets
from jaguar_c.first_order.iterate import Iterate
from jaguar_c.first_order.point_oracle import PointOracle

# Random noise harms Frank-Wolfe unless the run gains this many times as much.
_HARMLESS = 1e3
# The run gives up after this many probes in a row, beyond one sweep's, with no finite value.
_PATIENCE = 50


class PaperSearch:
    """Calibrates, runs the method, and confirms with a fresh sweep when the memory meets the tolerance."""

    def __init__(self, x0: Floats, region: Region, options: Options) -> None:
        self._x0, self._region, self._options = x0, region, options
        curvature = paper.needs_lipschitz(options)
        self._calibration = Calibration(x0, region, seed=options.seed, tau=options.tau, curvature=curvature)
        self._confirmation: tuple[methods.Method, PointOracle] | None = None
        self._is_running = False
        self._largest_value = 0.0  # in the first request
        self._first_value, self._is_random = math.nan, options.two_point
        self._shrinkage = np.ones(0)  # of each pair last asked, to fit it into the set
        self.status: Status | None = None
        if self._calibration.done:
            self._start()

    def _start(self) -> None:
        options, tau = self._options, self.tau()
        self._method = paper.make_method(
            self._x0, self._region, options, lipschitz=self._calibration.lipschitz
        )
        self._oracle = self._make_oracle(self._method, paper.direction_tau(options, tau))
        sweep = math.ceil(self._x0.size / self._method.estimator.batch)
        self._test = paper.StoppingTest(self._region, options, sweep)
        self._is_running = True

    def _make_oracle(self, method: methods.Method, direction_tau: float) -> PointOracle:
        lower, upper = map(np.ascontiguousarray, (self._region.lower, self._region.upper))
        return PointOracle(method, lower, upper, self.tau(), direction_tau, self._options.batch)

    @property
    def iterations(self) -> int:
        return self._method.k if self._is_running else 0

    @property
    def value(self) -> float:
        return self._oracle.value if self._is_running else math.nan

    @property
    def noise_margin(self) -> float:
        # With a given τ the noise is never measured, so the result is the paper's last iterate.
        exact = self._calibration.noise <= EXACT * self._largest_value
        return 0.0 if self._options.tau is None and not self._region.is_users and exact else math.inf

    def ask(self) -> Request:
        if self._is_running:
            points, group = (self._oracle if self._confirmation is None else self._confirmation[1]).ask(), 2
        else:
            points, group = self._calibration.ask()
        if (interior := self._region.interior) is not None and len(points):
            x = self._method.iterate.point() if self._is_running else self._x0
            lines, self._shrinkage = interior.move_lines(x, points.reshape(-1, group, x.size))
            points = lines.reshape(points.shape)
        return Request(points, group)

    def warning(self, value: float) -> str | None:
        """What to tell the user of a run that has ended at this value."""
        fall, method = self._first_value - value, self._options.method
        if method == FRANK_WOLFE and self._is_random and not fall > _HARMLESS * self._calibration.noise:
            cause = "the values are random, and the method 'frank-wolfe' does not average their noise"
        elif method == FRANK_WOLFE and self._options.tau is not None and self.iterations and fall < 0:
            cause = "the method 'frank-wolfe' ended above its start, as it may under random noise"
        else:
            return None
        return f"{cause}; use method='stochastic-frank-wolfe', or the default method"

    def tell(self, values: Floats) -> None:
        if math.isnan(self._first_value) and values.size:
            self._first_value = float(values[0])
        if self._is_running and values.size and (self._shrinkage < 1).any():
            # The oracle divides each difference by the length that it asked for.
            with np.errstate(all="ignore"):
                extra = (values[::2] - values[1::2]) * (1 / self._shrinkage - 1) / 2
                values = values + np.column_stack([extra, -extra]).ravel()
        if not self._is_running:
            self._calibrate(values)
        elif self._confirmation is not None:
            self._confirm(*self._confirmation, values.tolist())
        else:
            self._oracle.tell(values.tolist())
            if self._oracle.failures > _PATIENCE + self._x0.size:
                self.status = Status.NOT_FINITE
            elif self.iterations >= self._test.due and self._method.estimator.is_warm:
                self._check()

    def routine(self) -> tuple[PointOracle, int] | None:
        """The oracle, and for how many requests `tell` would do no more than pass the values to it."""
        if not self._is_running or self._confirmation is not None or not self._method.estimator.is_warm:
            return None
        if self._region.interior is not None:
            return None
        return self._oracle, self._test.due - self._method.k - 1

    def _calibrate(self, values: Floats) -> None:
        if not self._largest_value:
            self._largest_value = float(np.abs(values[np.isfinite(values)]).max(initial=0.0))
        if not np.ptp(self._calibration.ask().points, axis=0).any():
            self._is_random |= count_unequal(values) > 0
        self._calibration.tell(values)
        if self._calibration.done:
            self._start()

    def _check(self) -> None:
        with np.errstate(over="ignore"):
            slope_error = self._calibration.noise * math.sqrt(np.sum(self.tau() ** -2.0))
        if self._test.looks_met(self._method, slope_error):
            self._confirmation = self._fresh_sweep()

    def _fresh_sweep(self) -> tuple[methods.Method, PointOracle]:
        x = self._method.iterate.point()
        sweep = methods.GradientDescent(
            sets.WholeSpace(Iterate(x)), estimators.Full(x.size), methods.Schedule(0)
        )
        return sweep, self._make_oracle(sweep, 0.0)

    def _confirm(self, sweep: methods.Method, oracle: PointOracle, values: list[float]) -> None:
        oracle.tell(values)
        if sweep.k:
            self._confirmation = None
            slopes = sweep.estimator.slope_array
            # Values too coarse for τ give slopes of exactly 0, and that is no sign of a minimum.
            is_informative = slopes.any() or self._calibration.noise > 0
            if is_informative and self._test.is_met(self._method.iterate.point(), slopes):
                self.status = Status.CONVERGED

    def point(self) -> Floats:
        if not self._is_running:
            return self._x0.copy()
        # Soon after a value that was not finite, the iterate may again be where the function is not.
        is_safe = self._method.damping == 1
        x = self._method.iterate.point() if is_safe else self._oracle.safe_point()
        return paper.feasible_point(x, self._region)

    def gradient(self) -> Floats:
        return self._method.iterate.estimate() if self._is_running else np.zeros_like(self._x0)

    def tau(self) -> Floats:
        tau = self._calibration.tau.copy()
        if self._region.interior is not None and self._options.tau is None:
            # A pair moved off x errs by τ and not τ², so τ goes as the square root of the noise.
            sizes = variable_sizes(self._x0, self._region)
            tau *= np.sqrt(tau / np.where(sizes > 0, sizes, 1.0))
        return tau

    def state(self) -> State:
        state: State = {"calibration": self._calibration.state(), "largest_value": self._largest_value}
        state["seen"] = [self._first_value, self._is_random]
        if self._is_running:
            state |= {
                "method": self._method.state(),
                "oracle": self._oracle.state(),
                "test": self._test.state(),
            }
        if self._confirmation is not None:
            state["confirmation"] = [part.state() for part in self._confirmation]
        return state | {"status": self.status, "tol": self._options.tol}

    def restore(self, state: State) -> None:
        self._calibration.restore(state["calibration"])
        self._largest_value = state["largest_value"]
        self._first_value, self._is_random = state.get("seen", (math.nan, self._is_random))
        self.status = None if state["status"] is None else Status(state["status"])
        if state["tol"] != self._options.tol:
            self.status = reopened(self.status)
        if "method" in state:
            self._start()
            self._method.restore(state["method"])
            self._oracle.restore(state["oracle"])
            self._test.restore(state["test"])
        if "confirmation" in state:
            sweep, oracle = self._confirmation = self._fresh_sweep()
            sweep.restore(state["confirmation"][0])
            oracle.restore(state["confirmation"][1])
