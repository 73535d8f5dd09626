"""The default solver for a callable: a finite-difference quasi-Newton method.

It solves min f(x) over the region, from values that may be rounded or noisy. The method is BFGS on
differences whose steps suit the measured noise, as in Berahas, Byrd and Nocedal, "Derivative-free
optimization of noisy functions via quasi-Newton methods". Its public name is "coordinate-newton".

After the `Start`, each round belongs to one of three stages, and `changes.py` leads from one to the next:

- `Averaging` along random directions, at first in many variables, and while noise hides what a step gains.
- `Descent`, once a `Calibration` has measured the noise, while values can tell a good step from a bad one.
- `Restarts` of an evolution strategy, once a test shows that no parabola fits the values. It is the last.
"""

import math
from copy import deepcopy
from dataclasses import asdict

import numpy as np

from jaguar._base.status import Status
from jaguar._base.typing import Floats, State
from jaguar._blackbox.quasi_newton.averaging import Averaging
from jaguar._blackbox.quasi_newton.changes import CHANGES, STAGES
from jaguar._blackbox.quasi_newton.curvature import Mask
from jaguar._blackbox.quasi_newton.majority import by_majority
from jaguar._blackbox.quasi_newton.memory import Memory
from jaguar._blackbox.quasi_newton.stage import Event, Stage
from jaguar._blackbox.quasi_newton.start import Calibration, Start
from jaguar._blackbox.quasi_newton.stop import StoppingTest
from jaguar._blackbox.replay import Asking, Replayable
from jaguar._blackbox.search import Request, reopened
from jaguar._constraints.region import Region
from jaguar._engine.options import Options


class QuasiNewton(Replayable):
    def __init__(self, x0: Floats, region: Region, options: Options) -> None:
        super().__init__()
        self._seed = options.seed
        self._memory = Memory(x0, region, batch=options.batch, tau=options.tau, two_point=options.two_point)
        self._stop = StoppingTest(options.tol, may_end_at_noise=not options.has_budget)
        self._stage: Stage = Start(options.max_iter is not None or options.tau is not None)
        self._budget, self._calls = options.max_evals or math.inf, 0
        self._is_finite: Mask = np.ones(0, dtype=bool)  # For each point last asked.
        self.iterations = 0
        self.status: Status | None = None

    @property
    def value(self) -> float:
        return self._stage.value(self._memory)

    @property
    def noise_margin(self) -> float:
        return self._stage.noise_margin(self._memory)

    @property
    def ended_at_noise(self) -> bool:
        """Whether a success means an error well below the noise, rather than within the tolerance."""
        return self._stop.is_at_noise

    @property
    def has_stepped(self) -> bool:
        """Steps along random directions begin before their first round has ended."""
        return self.iterations > 0 or (
            isinstance(self._stage, Averaging) and self._stage.approximation.steps > 0
        )

    @property
    def stage(self) -> str:
        return self._stage.name

    def point(self) -> Floats:
        return self._stage.point(self._memory).copy()

    def gradient(self) -> Floats:
        return self._memory.gradient.copy()

    def tau(self) -> Floats:
        with np.errstate(all="ignore"):
            return self._stage.tau(self._memory)

    def ask(self) -> Request:
        points, group = super().ask()
        # The other stages compare values across groups, so they must see the noise between seeds.
        group = group if isinstance(self._stage, Averaging) else 1
        self._is_finite = np.asarray(np.isfinite(points).all(axis=1))
        # A point that overflowed has failed. The function is spared it, and gets x in its place.
        if self._is_finite.all():
            return Request(points, group)
        return Request(np.where(self._is_finite[:, None], points, self._memory.x), group)

    def tell(self, values: Floats) -> None:
        self._calls += values.size
        self._memory.calls_left = self._budget - self._calls
        super().tell(np.where(self._is_finite & (values <= self._memory.ceiling), values, np.nan))

    def _round(self) -> Asking[None]:
        rng = np.random.default_rng([self._seed, self.iterations])
        while isinstance(self._stage, Start | Calibration):
            self.status = yield from self._advance(rng)
            if self.status is not None:
                return
        status = yield from (
            by_majority(self._advance(rng)) if self._memory.has_spikes else self._advance(rng)
        )
        self.iterations += 1
        self.status = None if self._stop.tol == 0 and status != Status.NOT_FINITE else status

    def _advance(self, rng: np.random.Generator) -> Asking[Status | None]:
        outcome = yield from self._stage.advance(self._memory, self._stop, rng)
        if not isinstance(outcome, Event):
            return outcome
        self._stop.is_at_noise = False
        self._stage = yield from CHANGES[outcome](self._stage, self._memory, rng)
        return None

    def _snapshot(self) -> State:
        return {
            "sweeps": self.iterations,
            "calls": self._calls,
            "status": None if self.status is None else int(self.status),
            "stop": asdict(self._stop),
            "memory": self._memory.state(),
            "stage": [self._stage.name, self._stage.state()],
        }

    def _load(self, snapshot: State) -> None:
        self.iterations, self._calls = snapshot["sweeps"], snapshot["calls"]
        self.status = None if snapshot["status"] is None else Status(snapshot["status"])
        stored = StoppingTest(**snapshot["stop"])
        if stored.tol == self._stop.tol and (self._stop.may_end_at_noise or not stored.is_at_noise):
            self._stop.streak, self._stop.is_at_noise = stored.streak, stored.is_at_noise
        else:
            self.status, self._stop.streak, self._stop.is_at_noise = reopened(self.status), 0, False
        self._memory.calls_left = self._budget - self._calls
        self._memory.restore(snapshot["memory"])
        name, state = snapshot["stage"]
        self._stage = STAGES[name].from_state(deepcopy(state))
