"""What an updatable model keeps of the rows that it has seen: a quadratic model of their summed loss.

That is Laplace's approximation around the model's weights. The gradient is kept with the Hessian, so that the
penalty and the constraints stay what they were. The Hessian is exact among the fullest features, the
intercepts and the shared parameters, and diagonal for the rest.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Protocol, Self

import numpy as np

from jaguar._base.linalg import definite
from jaguar._base.typing import Floats, Integers, State
from jaguar._base.warn import warn_caller
from jaguar._constraints.region import Region
from jaguar._linear import information
from jaguar._models.outcome import Outcome
from jaguar._problem.losses import ABSENT_SCORE
from jaguar._problem.problem import Problem, side_by_side
from jaguar._problem.quadratic import Quadratic

NO_CURVATURE = (
    "{} has a kink, and so no curvature that could stand for the earlier rows in an update; "
    "use a smooth loss, such as 'squared_hinge' or Huber"
)
# A model keeps the whole Hessian if that has at most this many entries, and else a block of that many.
_WHOLE_ENTRIES, _BLOCK_ENTRIES = 2**20, 2**16
_RARE = 0.01  # the share of the rows
_STORED = "value", "slopes", "diagonal", "places", "block", "means"


class Training(Protocol):
    """What is needed of one here."""

    problem: Problem
    region: Region
    starts: list[Floats]
    outcomes: dict[int, Outcome]

    @property
    def present(self) -> Integers: ...

    def problem_of(self, number: int) -> Problem: ...

    def flat(self, w: Floats) -> Floats: ...


def stored_expansion(state: State, centre: Floats, moved: Integers, width: int) -> Quadratic:
    """For a model of `width` features, among which the stored ones have the places `moved`.

    `centre` has a row for each output, and the new model's width.
    """
    slopes, diagonal, block = (np.asarray(state[name], float) for name in ("slopes", "diagonal", "block"))
    means = None if state["means"] is None else np.asarray(state["means"], float)
    (count, size), places = centre.shape, np.asarray(state["places"], np.int64)
    tail = np.arange(size - width) + moved.size
    shapes = slopes.shape, diagonal.shape, block.shape, (moved if means is None else means).shape
    if shapes != ((count * (moved.size + tail.size),),) * 2 + ((places.size,) * 2, moved.shape):
        raise ValueError("what the model keeps of its rows is damaged: its shapes do not fit the weights")
    if places.size and not (places[0] >= 0 and (np.diff(places) > 0).all() and places[-1] < slopes.size):
        raise ValueError("what the model keeps of its rows is damaged: its places do not fit the weights")
    expansion = Quadratic(count, slopes, slopes, diagonal, places, block, means, float(state["value"]))
    if moved.size < width:
        features = np.full(width, -1)
        features[moved] = np.arange(moved.size)
        expansion = expansion.take(np.maximum(side_by_side(np.append(features, tail), count), -1), features)
    return replace(expansion, centre=centre.T.ravel())


@dataclass(frozen=True, eq=False)
class EarlierRows:
    weight: float = 0.0  # of them all, less what was forgotten
    expansions: list[Quadratic | None] = field(default_factory=list)  # None where there was nothing to learn
    present: Integers = field(default_factory=lambda: np.empty(0, np.int64))  # the classes that had rows
    # What a model's settings do not hold, in plain values.
    arguments: State = field(default_factory=dict)

    @classmethod
    def before_any(cls, region: Region, class_factors: Floats | None) -> Self:
        if region.is_users:
            raise ValueError(
                "an updatable model keeps its constraint, and cannot keep the code of a set of your own; "
                "give it as a LinearConstraint or a built-in set"
            )
        arguments: State = {"class_factors": class_factors, "linear": None}
        if (polyhedron := region.polyhedron) is not None and (given := slice(polyhedron.given_rows)).stop:
            rows, limits = (
                polyhedron.matrix[given].tocoo(),
                (polyhedron.lower[given], polyhedron.upper[given]),
            )
            arguments["linear"] = [rows.data, rows.row, rows.col, *limits]
        return cls(arguments=arguments)

    def quadratic(self, training: Training, number: int, problem: Problem, weight: float) -> Quadratic | None:
        """Their part of the objective of a problem whose own rows have this weight."""
        if not (self.weight and (expansion := self.expansions[number])):
            return None
        if (places := _solvers_places(training)) is not None:
            expansion = expansion.take(places, predictors=problem.loss.predictors)
        has_curvature = expansion.among(problem.free_places).any()
        return replace(expansion.scaled(1 / weight), means=expansion.means if has_curvature else None)

    def with_rows(self, training: Training, weight: float) -> State:
        """What a model keeps, once the training has run on its rows, which have this weight."""
        expansions, places = list[State | None](), _solvers_places(training)
        for number, outcome in sorted(training.outcomes.items()):
            if not outcome.nfev and not outcome.iterations and np.abs(outcome.w).max() >= -ABSENT_SCORE:
                expansions.append(None)
                continue
            problem, w = training.problem_of(number), training.flat(outcome.w[..., : training.region.size])
            moments = information.moments(problem, w)
            if moments.kinks:
                warn_caller(
                    "the model is not updatable, since " + (reason := NO_CURVATURE.format("its loss"))
                )
                return {"refusal": reason}
            found = _expansion(problem, w, moments, len(training.starts)).scaled(weight)
            if places is not None:
                back = np.full(training.starts[0].size + 1, -1)
                back[places] = np.arange(places.size)
                found = found.take(back[:-1])
            expansions.append({name: getattr(found, name) for name in _STORED})
        present = training.present if training.problem.loss.couples_classes else self.present
        return self.arguments | {"weight": self.weight + weight, "present": present, "expansions": expansions}


def _expansion(problem: Problem, w: Floats, moments: information.Moments, problems: int) -> Quadratic:
    """Of the mean loss and the earlier rows' share, at w."""
    width, count, earlier = problem.penalty.n_features, problem.loss.predictors, problem.penalty.quadratic
    earlier = replace(earlier, roots=None) if earlier is not None and earlier.places.size else None
    if problems * w.size**2 <= _WHOLE_ENTRIES:
        features = np.arange(width)
    elif earlier is None:
        size = math.isqrt(_BLOCK_ENTRIES // problems) // count
        features = np.sort(np.argsort(-moments.lengths, kind="stable")[:size])
    else:
        features = np.unique(earlier.places[earlier.places < count * width] // count)
    if earlier is not None and earlier.means is not None:
        means = earlier.means
    else:
        # A rare feature is not centred, so that an update can leave it out if no new row has it.
        is_centred = moments.lengths >= _RARE * problem.data.shape[0]
        is_centred[features] = True
        means = moments.means * (is_centred & problem.has_intercept)
    among, diagonal = information.Among.of(problem, features, means), np.zeros(w.size)
    (block,), places = information.total(problem, w, among.hessian), among.places(problem)
    if not problem.loss.is_convex:
        block = definite(block, np.maximum(np.abs(block.diagonal()), 1e-300), 0.0)
    diagonal[: width * count] = moments.diagonal(means)
    value, slopes = moments.value, moments.gradient(problem, means)
    if earlier is not None:
        value, slopes = value + earlier(w), slopes + earlier.centred_gradient(w)
        diagonal, block = diagonal + earlier.diagonal, block + earlier.among(places)
    diagonal[places] = 0
    return Quadratic(
        count, w, slopes, diagonal, places, block, means if problem.has_intercept else None, value
    )


def _solvers_places(training: Training) -> Integers | None:
    """Those of a solver's weights among every class's, or None if they are the same. -1 stands for none."""
    start, problem = training.starts[0], training.problem
    if not problem.loss.couples_classes or training.present.size == problem.data.class_shares.size:
        return None
    return training.flat(np.arange(1.0, start.size + 1).reshape(start.T.shape).T).astype(np.int64) - 1
