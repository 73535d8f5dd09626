"""What an updatable model keeps of the rows that it has seen: a quadratic model of their summed loss.

That is Laplace's approximation around the model's weights. The gradient is kept with the Hessian, so that the
penalty and the constraints stay what they were. The Hessian is exact among the fullest features, the
intercepts and the shared parameters, and diagonal for the rest.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
from scipy import sparse

from jaguar._base.linalg import definite, pseudo_inverse
from jaguar._base.typing import Floats, Integers, State
from jaguar._base.warn import warn_caller
from jaguar._constraints.region import Region
from jaguar._linear import information
from jaguar._models.outcome import Outcome
from jaguar._problem.losses import ABSENT_SCORE
from jaguar._problem.problem import Problem
from jaguar._problem.quadratic import Quadratic

NO_CURVATURE = (
    "{} has a kink, and so no curvature that could stand for the earlier rows in an update; "
    "use a smooth loss, such as 'squared_hinge' or Huber"
)
# A model keeps the whole Hessian if that has at most this many entries, and else a block of that many.
_WHOLE_ENTRIES, _BLOCK_ENTRIES = 2**20, 2**16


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


class Expansion(NamedTuple):
    """Of one problem's summed loss, in the centred coordinates of `Quadratic`, with every class's weights."""

    value: float
    slopes: Floats
    hessian: Any  # sparse
    means: Floats
    features: Integers  # among which the Hessian is exact
    centre: Floats = np.empty(0)  # the model's weights, which its file already holds

    def state(self) -> State:
        upper = sparse.triu(self.hessian, 1, "coo")
        arrays = {
            "diagonal": self.hessian.diagonal(),
            "rows": upper.row,
            "columns": upper.col,
            "upper": upper.data,
        }
        return {name: getattr(self, name) for name in ("value", "slopes", "means", "features")} | arrays

    @classmethod
    def of_state(cls, state: State, centre: Floats, moved: Integers, width: int) -> Self:
        """For a model of `width` features, among which the stored ones have the places `moved`.

        `centre` has a row for each output, and the new model's width.
        """
        count, size = centre.shape
        coordinates = np.append(moved, np.arange(width, size))
        places = (count * coordinates[:, np.newaxis] + np.arange(count)).ravel()
        slopes, diagonal, means = np.zeros(centre.size), np.zeros(centre.size), np.zeros(width)
        slopes[places], diagonal[places], means[moved] = state["slopes"], state["diagonal"], state["means"]
        upper = sparse.csr_matrix(
            (state["upper"], (places[state["rows"]], places[state["columns"]])), (centre.size, centre.size)
        )
        hessian = (upper + upper.T + _diagonal_matrix(diagonal)).tocsr()
        return cls(float(state["value"]), slopes, hessian, means, moved[state["features"]], centre.T.ravel())

    def scaled(self, factor: float) -> Self:
        return self._replace(
            value=factor * self.value, slopes=factor * self.slopes, hessian=factor * self.hessian
        )


@dataclass(frozen=True, eq=False)
class EarlierRows:
    weight: float = 0.0  # of them all, less what was forgotten
    expansions: list[Expansion | None] = field(default_factory=list)  # None where there was nothing to learn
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
        expansion, chosen = expansion.scaled(1 / weight), _selection(training)
        centre, slopes, hessian = expansion.centre, expansion.slopes, expansion.hessian
        if chosen is not None:
            centre, slopes, hessian = chosen @ centre, chosen @ slopes, (chosen @ hessian @ chosen.T).tocsr()
        zero = Quadratic.zero(problem.size, problem.loss.predictors)
        holds_intercept = problem.has_intercept and hessian.diagonal()[problem.free_places].any()
        least = -math.inf
        if problem.penalty.has_corner and problem.loss.is_convex is not False:  # only then does a bound ask
            block = information.Among.of(problem, expansion.features, expansion.means).places(problem)
            least = expansion.value - _most_gain(slopes, hessian, block)
        means = expansion.means if holds_intercept else None
        return replace(
            zero,
            centre=centre,
            slopes=slopes,
            matrix=hessian,
            means=means,
            value=expansion.value,
            least=least,
        )

    def with_rows(self, training: Training, weight: float) -> State:
        """What a model keeps, once the training has run on its rows, which have this weight."""
        expansions, chosen = list[State | None](), _selection(training)
        for number, outcome in sorted(training.outcomes.items()):
            problem, w = training.problem_of(number), training.flat(outcome.w[..., : training.region.size])
            if not outcome.nfev and not outcome.iterations and np.abs(outcome.w).max() >= -ABSENT_SCORE:
                expansions.append(None)
                continue
            earlier = self.expansions[number] if self.weight else None
            moments = information.moments(problem, w)
            if moments.kinks:
                warn_caller(
                    "the model is not updatable, since " + (reason := NO_CURVATURE.format("its loss"))
                )
                return {"refusal": reason}
            found = _expansion(problem, w, moments, earlier, len(training.starts))
            if chosen is not None:
                found = found._replace(
                    slopes=chosen.T @ found.slopes, hessian=chosen.T @ found.hessian @ chosen
                )
            expansions.append(found.scaled(weight).state())
        coupled = training.problem.loss.couples_classes
        return self.arguments | {
            "weight": self.weight + weight,
            "present": training.present if coupled else self.present,
            "expansions": expansions,
        }


def _expansion(
    problem: Problem, w: Floats, moments: information.Moments, earlier: Expansion | None, problems: int
) -> Expansion:
    """Of the mean loss and the earlier rows' share, at w."""
    width, count = problem.penalty.n_features, problem.loss.predictors
    means = (
        np.zeros(width) if not problem.has_intercept else moments.means if earlier is None else earlier.means
    )
    if problems * w.size**2 <= _WHOLE_ENTRIES:
        features = np.arange(width)
    elif earlier is None:
        size = math.isqrt(_BLOCK_ENTRIES // problems) // count
        features = np.sort(np.argsort(-moments.lengths, kind="stable")[:size])
    else:
        features = earlier.features
    among, diagonal = information.Among.of(problem, features, means), np.zeros(w.size)
    (block,), places = information.total(problem, w, among.hessian), among.places(problem)
    if not problem.loss.is_convex:
        block = definite(block, np.maximum(np.abs(block.diagonal()), 1e-300), 0.0)
    diagonal[: width * count] = moments.diagonal(means)
    diagonal[places] = 0
    indices = np.repeat(places, places.size), np.tile(places, places.size)
    hessian = sparse.csr_matrix((block.ravel(), indices), (w.size, w.size)) + _diagonal_matrix(diagonal)
    value, slopes = moments.value, moments.gradient(problem, means)
    if earlier is not None and (quadratic := problem.penalty.quadratic) is not None:
        quadratic = replace(quadratic, roots=quadratic.roots[:0])
        value, slopes, hessian = (
            value + quadratic(w),
            slopes + quadratic.centred_gradient(w),
            hessian + quadratic.matrix,
        )
    return Expansion(value, slopes, hessian, means, features)


def _most_gain(slopes: Floats, hessian: Any, block: Integers) -> float:
    """Of a quadratic whose Hessian is diagonal outside the `block`, or infinity."""
    rest, dense = slopes.copy(), hessian[block][:, block].toarray()
    step = pseudo_inverse(dense) @ slopes[block]
    if not np.allclose(dense @ step, slopes[block], 0, 1e-6 * np.abs(slopes).max()):
        return math.inf
    rest[block] = 0
    with np.errstate(divide="ignore"):
        return float(slopes[block] @ step + (rest[rest != 0] ** 2 / hessian.diagonal()[rest != 0]).sum()) / 2


def _selection(training: Training) -> Any:
    """The matrix that takes every class's weights to a solver's, or None if they are the same."""
    start = training.starts[0]
    if (
        not training.problem.loss.couples_classes
        or training.present.size == training.problem.data.class_shares.size
    ):
        return None
    places = training.flat(np.arange(1.0, start.size + 1).reshape(start.T.shape).T).astype(np.int64) - 1
    rows = np.flatnonzero(places >= 0)
    return sparse.csr_matrix((np.ones(rows.size), (rows, places[rows])), (places.size, start.size))


def _diagonal_matrix(entries: Floats) -> Any:
    steps = np.arange(entries.size + 1)
    return sparse.csr_matrix((entries, steps[:-1], steps), (entries.size, entries.size))
