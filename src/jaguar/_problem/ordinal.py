"""The cumulative logit model: P(y <= k) = expit(c[k] - z), for rising cut points c.

A row's loss is -log(expit(upper - z) - expit(lower - z)), for the two cut points around its level. That is
the sum of two logistic losses and a term in upper - lower, so each term is differenced on its own, and the
cost of a row does not grow with the number of levels.

A solver also has an intercept, which does the same as a shift of all the cut points. A model has none.
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse, special

from jaguar._base.typing import Floats, Integers
from jaguar._base.warn import warn_caller
from jaguar._problem.hessians import BlockHessians, RowHessians
from jaguar._problem.likelihood import FINE, Likelihood
from jaguar._problem.loss import Loss, Spend
from jaguar._problem.rows import Rows
from jaguar_c.kernels import loss_values

# The Hessian among the cut points is dense.
MOST_LEVELS = 1000
# The cut points beyond the first and the last level. An infinity would make NaN of the differences.
_END = 1e300
# The cut point beyond a first or last level that has no rows. Its exponential is still finite.
_ABSENT = 700.0


@dataclass(frozen=True)
class Ordinal(Likelihood):
    ranks: tuple[int, ...] = ()  # each class's place in the order of the levels

    @property
    def has_probabilities(self) -> bool:
        return True

    def for_classes(self, count: int) -> Loss:
        return self._in_order([str(level) for level in range(count)], tuple(range(count)))

    def for_labels(self, classes: NDArray[Any], order: Sequence[Any] | None) -> Loss:
        labels = classes.tolist()
        if len(labels) > MOST_LEVELS:
            raise ValueError(
                f"y has {len(labels):,} levels, and the ordinal loss takes at most {MOST_LEVELS:,}; "
                "merge neighbouring ones, or fit a regression"
            )
        if order is None and len(labels) > 2 and isinstance(labels[0], str):
            warn_caller(
                f"the levels of y are text, and are taken in alphabetical order, from {labels[0]!r} to "
                f"{labels[-1]!r}; to give their order, pass numbers or an ordered categorical column"
            )
        places = {label: at for at, label in enumerate(labels if order is None else order)}
        ranks = _ranks([places[label] for label in labels])
        return self._in_order([str(labels[at]) for at in np.argsort(ranks)], ranks)

    def _in_order(self, levels: list[str], ranks: tuple[int, ...]) -> Loss:
        return replace(self, ranks=ranks, shared=tuple(map("|".join, itertools.pairwise(levels))))

    def among(self, present: Integers) -> Loss:
        """The last cut points then take no part."""
        return replace(self, ranks=_ranks(np.array(self.ranks)[present]))

    def cuts_among(self, cuts: Floats, present: Integers) -> Floats:
        """The cut points of `among(present)`, from those of all the levels."""
        own = cuts[np.sort(np.array(self.ranks)[present])[:-1]]
        return np.append(own, np.zeros(cuts.size - own.size))

    def cuts_of_all(self, cuts: Floats, present: Integers) -> Floats:
        """The reverse. A level that has no rows lies between two equal cut points."""
        below = np.searchsorted(np.sort(np.array(self.ranks)[present]), np.arange(cuts.size), "right")
        return np.concatenate([[-_ABSENT], cuts[: present.size - 1], [_ABSENT]])[below]

    @staticmethod
    def parted(cuts: Floats) -> Floats:
        """Cut points that leave room for the levels that had no rows, as a start for rows that have them."""
        inner = cuts[np.abs(cuts) < _ABSENT] if (np.abs(cuts) < _ABSENT).any() else np.zeros(1)
        cuts = np.clip(cuts, inner.min() - 1, inner.max() + 1)
        return np.asarray(cuts + 0.1 * np.cumsum(np.diff(cuts, prepend=-np.inf) <= 0))

    def outputs(self, classes: NDArray[Any] | None, label_form: str | None) -> int:
        return 1

    def first_guess(self, rows: Rows, intercept: float) -> Floats:
        cuts = special.logit(np.cumsum(rows.class_shares[np.argsort(self.ranks)])[:-1]) - intercept
        return np.concatenate([[0.0], cuts, np.zeros(len(self.shared) - cuts.size)])

    def settings(self) -> dict[str, Any]:
        return {"loss": self.name, "ranks": list(self.ranks)}

    def with_settings(self, settings: Mapping[str, Any]) -> Self:
        ranks = tuple(settings.get("ranks", ()))
        return replace(self, ranks=ranks, shared=tuple(map(str, range(len(ranks) - 1))))

    def check_stored(self, shared: Any, classes: NDArray[Any] | None) -> None:
        super().check_stored(shared, classes)
        if (
            classes is None
            or sorted(self.ranks) != list(range(classes.size))
            or float in map(type, self.ranks)
        ):
            raise ValueError("its order of levels does not fit its classes")

    def probe_evaluations(self, is_wide: bool = False) -> int:
        return 3

    def values(self, y: Floats, z: Floats, shift: float = 0.0) -> Floats:
        level, edges, own = self._parts(y, z.ravel())
        return (
            _logistic(edges[level + 1] - own)
            + _logistic(own - edges[level])
            + _between(np.diff(edges))[level]
        )

    def differences(
        self, y: Floats, z: Floats, shares: Floats, spend: Spend
    ) -> tuple[Floats, Floats, RowHessians]:
        spend(self.probe_evaluations())
        (level, edges, own), count = self._parts(y, z), len(self.shared)
        gaps = np.diff(edges)
        terms = (
            _differences(_logistic, edges[level + 1] - own, FINE),
            _differences(_logistic, own - edges[level], FINE),
            _differences(_between, gaps, FINE * np.clip(gaps, 1e-300, 1))[:, level],
        )
        values = sum(term[0] for term in terms)
        (above, above_bend), (below, below_bend), (gap, gap_bend) = (
            np.where(shares > 0, term[1:] * shares, 0.0) for term in terms
        )
        # The first and the last level have only zeros for the cut point that they lack.
        places = np.clip(np.column_stack([level - 1, level]), 0, count - 1).ravel()

        def by_cut(lower: Floats, upper: Floats) -> Any:
            entries = np.column_stack([lower, upper]).ravel()
            return sparse.csr_matrix((entries, places, np.arange(0, places.size + 1, 2)), (len(y), count))

        scores, cross = by_cut(-below - gap, above + gap), by_cut(-below_bend, -above_bend)
        widths = np.eye(count + 1, count) - np.eye(count + 1, count, -1)
        corner = (widths.T * np.bincount(level, gap_bend, count + 1)) @ widths
        corner -= np.diag(np.bincount(places, cross.data, count))
        hessians = BlockHessians((above_bend + below_bend).reshape(1, 1, -1), cross, corner, scores=scores)
        return np.asarray(values), np.append(below - above, np.bincount(places, scores.data, count)), hessians

    def _parts(self, y: Floats, z: Floats) -> tuple[Integers, Floats, Floats]:
        """Each row's level, the cut points around the levels, and each row's prediction."""
        cuts = z[len(y) :][: len(self.ranks) - 1]
        level = np.array(self.ranks)[y.astype(np.intp)]
        return level, np.concatenate([[-_END], cuts, [_END]]), z[: len(y)]

    def probabilities(self, scores: Floats, shared: Floats) -> Floats:
        edges, z = np.concatenate([[-np.inf], shared, [np.inf]]), scores[:, np.newaxis]
        chances = special.expit(edges[1:] - z) * special.expit(z - edges[:-1]) * -np.expm1(-np.diff(edges))
        return np.asarray(chances[:, list(self.ranks)])


def _ranks(keys: Any) -> tuple[int, ...]:
    return tuple(np.argsort(np.argsort(keys)).tolist())


def _logistic(margins: Floats) -> Floats:
    return loss_values("logistic", 0.0, np.ones(margins.size), margins, 0.0)


def _between(gaps: Floats) -> Floats:
    with np.errstate(all="ignore"):
        return np.asarray(-np.log(-np.expm1(-gaps)))


def _differences(function: Any, u: Floats, tau: Floats | float) -> Floats:
    """The values, the slopes and the curvatures."""
    behind, here, ahead = function(u - tau), function(u), function(u + tau)
    return np.array([here, (ahead - behind) / (2 * tau), ((ahead - here) + (behind - here)) / tau / tau])
