"""A primal-dual interior-point method, for a loss that is two lines, such as the hinge or the pinball loss.

It follows Mehrotra, "On the implementation of a primal-dual interior point method" (1992), on the rows alone:
the penalty and the region stay exact, in the step. The lines come from the loss's values. It is not one of
the paper's methods.

A row's prediction lies `above - below` past its kink, and its slope lies the share `rise` of the way from the
lower line's to the upper one's, with `fall = 1 - rise`. The products above * fall and below * rise go to 0
together. No scale of a column or a cell slows that, and the slopes prove the result.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from jaguar._base.status import Status
from jaguar._base.typing import Floats, Poll, State
from jaguar._linear.prox_newton import joint, steps
from jaguar._linear.prox_newton.conjugate_gradients import ConjugateGradients
from jaguar._linear.prox_newton.model import Model, Proposal, Setting, StepFactory
from jaguar._linear.workspace import Solver, Workspace
from jaguar._problem.probe import BudgetError
from jaguar._problem.work import NARROW
from jaguar_c.differences import inner

# A step goes this share of the way to the boundary.
_TO_BOUNDARY = 0.99
# Below this share of the objective's size the products are rounding errors, and polishing ends at this one.
_LEAST_PRODUCTS, _POLISHED = 1e-15, 1e-11
_MOST_ROUNDS = 200
# A proof is tried once the products are within this many targets.
_NEAR = 4


class _Variables(NamedTuple):
    above: Floats
    below: Floats
    rise: Floats
    fall: Floats

    def moved(self, direction: "_Variables", length: float) -> "_Variables":
        return _Variables(*(part + length * change for part, change in zip(self, direction, strict=True)))

    def room(self, direction: "_Variables") -> float:
        """The length at which one of them reaches 0."""
        return 1 / max(
            1e-9, *(-float((change / part).min()) for part, change in zip(self, direction, strict=True))
        )


class InteriorPoint(Solver):
    name = "interior point"

    def __init__(self, space: Workspace, step: StepFactory | None = None) -> None:
        assert space.shape.two_lines is not None
        self._space, self._setting, self._lines = space, Setting(space), space.shape.two_lines
        self._angles = self._lines.high - self._lines.low
        is_narrow = space.region.coupled <= NARROW
        exact = partial(joint.JointStep, takes_all=True) if is_narrow else ConjugateGradients
        self._step = (step or exact)(self._setting)
        self._rounds = 0

    def begin(self) -> None:
        space = self._space
        self._w, self._predictions = space.best.w, space.predictions(space.best.w)
        past = self._predictions - self._lines.kinks
        margin, half = (
            space.objective.data.mean(np.abs(past)) or space.objective.scale,
            np.full(past.size, 0.5),
        )
        self._variables = _Variables(np.maximum(past, 0) + margin, np.maximum(-past, 0) + margin, half, half)

    def take_round(self, number: int, poll: Poll) -> Status | None:
        space, variables = self._space, self._variables
        response = 1 / (variables.above / variables.fall + variables.below / variables.rise)
        curvatures, products = self._angles * response, self._products(variables)
        # The predictor aims at products of 0, and how far it gets says where the corrector should aim.
        _, direction, _ = self._solve(response, curvatures, 0.0, 0.0, number, poll)
        reached = self._products(variables.moved(direction, min(variables.room(direction), 1.0)))
        aim = min(reached / products, 1.0) ** 3 * products / (2 * self._angles.sum())
        aims = aim - direction.above * direction.fall, aim - direction.below * direction.rise
        proposal, direction, slopes = self._solve(response, curvatures, *aims, number, poll)
        predictions = space.predictions(proposal.w)
        candidate = space.evaluate(proposal.w, predictions)
        self._rounds += 1
        if not np.isfinite(candidate.value):
            self.gives_way = True
            return None
        self._step.accept(None, proposal, None)
        self._variables = variables.moved(direction, min(_TO_BOUNDARY * variables.room(direction), 1.0))
        self._w, self._predictions = proposal.w, predictions
        space.offer(candidate)
        try:
            return self._stop(slopes)
        except BudgetError:
            return Status.MAX_EVALS

    def _solve(
        self,
        response: Floats,
        curvatures: Floats,
        upper_aim: Floats | float,
        lower_aim: Floats | float,
        number: int,
        poll: Poll,
    ) -> tuple[Proposal, _Variables, Floats]:
        """Newton's step toward above * fall = `upper_aim` and below * rise = `lower_aim`, and its slopes."""
        (above, below, rise, fall), lines = self._variables, self._lines
        upper, lower = upper_aim / fall, lower_aim / rise
        change = response * (self._predictions - lines.kinks - upper + lower)
        # From the nearer line, which keeps the digits of a slope that is almost 0.
        slopes = np.where(rise < fall, lines.low + self._angles * rise, lines.high - self._angles * fall)
        model = Model(
            self._w,
            self._predictions,
            slopes + self._angles * change,
            curvatures,
            number,
            self._space.target,
            0.0,
        )
        proposal = self._step.propose(model, poll)
        change += response * proposal.shift
        direction = _Variables(
            upper + above * (change / fall - 1), lower - below * (change / rise + 1), change, -change
        )
        if self._space.loss.weights is not None:  # a row of weight 0 must not shorten the step
            direction = _Variables(*(part * (self._angles > 0) for part in direction))
        return proposal, direction, slopes + self._angles * change

    def _products(self, variables: _Variables) -> float:
        return inner(self._angles, variables.above * variables.fall + variables.below * variables.rise)

    def _stop(self, slopes: Floats) -> Status | None:
        space, products, size = self._space, self._products(self._variables), self._space.best.size
        is_at_limit = not products > _LEAST_PRODUCTS * size or self._rounds >= _MOST_ROUNDS
        if space.target and (products <= _NEAR * space.target or is_at_limit or not size):
            lines = self._lines.lines(slopes, space.objective.has_intercept)
            space.proof.add(lines, space.best.w)
            # The gap, if the step has met the conditions of an optimum.
            forecast = np.inf if lines is None else space.best.value - space.objective.penalty(self._w)
            forecast -= 0.0 if lines is None else lines.constant + inner(lines.slopes, self._predictions)
            space.is_met = space.is_solved(forecast, is_at_limit or products <= space.stop.finest(size))
            polishes = space.options.tol is None or not space.is_proven
            polishes = polishes and products > _POLISHED * size > 0 and steps.is_cheap(self._setting, self._w)
            if space.is_met and (is_at_limit or not polishes):
                return Status.CONVERGED
        self.gives_way = is_at_limit
        return None

    def feasible_point(self) -> Floats:
        return self._w

    @property
    def tau(self) -> float:
        return self._space.objective.scale

    def state(self) -> State:
        return {
            "w": self._w,
            "variables": list(self._variables),
            "rounds": self._rounds,
            "step": self._step.state(),
        }

    def restore(self, state: State) -> None:
        self._w, self._predictions = state["w"], self._space.predictions(state["w"])
        self._variables, self._rounds = _Variables(*state["variables"]), state["rounds"]
        self._step.restore(state["step"])
