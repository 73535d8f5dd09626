"""`LinearModel.update`: fits new rows, with a quadratic model in place of the earlier ones."""

import dataclasses
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint

from jaguar._base import checks
from jaguar._base.cores import thread_count
from jaguar._base.status import ConvergenceWarning
from jaguar._base.typing import Floats, Integers, State
from jaguar._base.warn import warn_caller
from jaguar._constraints.linear import Monotone
from jaguar._constraints.sets import Box
from jaguar._models.earlier import EarlierRows, stored_expansion
from jaguar._models.fitted import Fitted, Model, stacked_weights
from jaguar._models.prepare import open_training
from jaguar._models.rows_for_model import check_rows_fit, grown, padded, specification_of
from jaguar._models.settings import SET_NAMES
from jaguar._models.shortfall import shortfall
from jaguar._models.specification import Given, Specification
from jaguar._models.training import Training
from jaguar._problem.losses import ABSENT_SCORE
from jaguar._problem.ordinal import Ordinal
from jaguar._tables.schema import Schema

# Where a diagonal stands for the Hessian of the earlier rows, more digits than this would say nothing.
_TOL = 1e-6


def updated(
    model: Model, given: Given, keep: float, threads: int | None = None, progress: bool = False
) -> Model:
    keep, state = checks.number("keep", keep, 0, 1), model._earlier
    if state is None:
        raise ValueError(
            "this model keeps nothing of its rows; fit it with updatable=True to update it later"
        )
    with _reporting_damage():
        if reason := state.get("refusal"):
            raise ValueError(f"this model cannot be updated, since {reason}")
    X, width = padded(model, given.X, may_grow=True)
    growth = _Growth(model._schema, *grown(model, X, width))
    with _reporting_damage():
        spec, threads = _specification(model, state, growth), thread_count(threads)
    with open_training(given._replace(X=X), spec, threads, progress) as training:
        check_rows_fit(model, training, growth.width)
        with _reporting_damage():
            training = _with_earlier_rows(training, model, state, growth, keep)
        training.run(threads, progress)
    assert training.earlier is not None
    # A solver's objective is a mean over the new rows, and the model's is one over them all.
    new, share = training.model(type(model)), 1 / (1 + training.earlier.weight / training.task.total_weight)
    smooth = [[positions.tolist(), share * strength] for positions, strength in training.smooth]
    settings = new.settings | ({"smooth": smooth} if smooth else {})
    settings |= {
        "alpha": share * training.problem.penalty.alpha,
        "class_weight": model.settings["class_weight"],
        "tol": model.settings["tol"],
        "updates": model.settings.get("updates", 0) + 1,
    }
    new = replace(
        new, objective=share * new.objective, lower_bound=share * new.lower_bound, settings=settings
    )
    new.zero_based, new.label_form = new.zero_based or model.zero_based, model.label_form
    if message := shortfall(new):
        warn_caller(message, ConvergenceWarning)
    return new


@contextmanager
def _reporting_damage() -> Iterator[None]:
    """Loading a model does not look into what only an update reads."""
    try:
        yield
    except (AttributeError, LookupError, TypeError) as error:
        raise ValueError(f"what the model keeps of its rows is damaged: {error!r}") from error


@dataclass(frozen=True, eq=False)
class _Growth:
    """Carries what was said of a model's features over to those of its update."""

    old: Schema
    new: Schema
    moved: Integers  # the places of the old features
    width: int

    def each(self, values: Any, usual: float) -> Any:
        """One number holds for new features too. A new level gets what its column's other levels all have."""
        if values is None or np.ndim(values) == 0:
            return usual if values is None else values
        spread = np.full(self.width, usual)
        for name in self.old.levels:
            if (
                others := np.unique(values[self.old.spans[name][1:]])
            ).size == 1:  # the first may be a reference
                spread[self.new.spans[name]] = others[0]
        spread[self.moved] = values
        return spread

    def run(self, positions: list[int]) -> Integers:
        """One through all the levels of a column takes in the new ones."""
        for name in self.old.levels:
            for direction in (1, -1):
                if positions == list(self.old.in_order(name))[::direction]:
                    return np.array(self.new.in_order(name)[::direction])
        return self.moved[positions]


def _specification(model: Fitted, state: State, growth: _Growth) -> Specification:
    settings, factors = model.settings, state["class_factors"]
    constraints: list[Any] = [Monotone(growth.run(chain)) for chain in settings.get("increasing", ())]
    if state["linear"] is not None:
        entries, rows, columns, lower, upper = state["linear"]
        matrix = sparse.csr_matrix((entries, (rows, growth.moved[columns])), (lower.size, growth.width))
        constraints.append(LinearConstraint(matrix, lower, upper))
    for kind, name in SET_NAMES.items():
        if settings["constraint"] == name:
            constraints.append(kind(**{each.name: settings[each.name] for each in dataclasses.fields(kind)}))
    is_exact = not any(each and np.any(each["diagonal"]) for each in state["expansions"])
    has_bounds = settings["lower"] is not None or settings["upper"] is not None
    limits = growth.each(settings["lower"], -np.inf), growth.each(settings["upper"], np.inf)
    return replace(
        specification_of(model, growth.new),
        l1_ratio=settings["l1_ratio"],
        penalty_weight=np.broadcast_to(growth.each(settings["penalty_weight"], 1.0), growth.width),
        constraint=constraints or None,
        bounds=Box(*limits) if has_bounds else None,
        class_weight=None
        if factors is None
        else dict(zip(np.asarray(model.classes).tolist(), factors, strict=True)),
        tol=settings["tol"] or (None if is_exact else _TOL),
        seed=settings["seed"],
    )


def _with_earlier_rows(
    training: Training, model: Fitted, state: State, growth: _Growth, keep: float
) -> Training:
    """The penalty keeps its strength against the sum of the losses, which is what a fixed C means."""
    coef, loss = np.zeros((len(model.coef), growth.width)), training.problem.loss
    coef[:, growth.moved] = model.coef
    weights = stacked_weights(replace(model, coef=coef), training.problem.has_intercept)
    centres = np.split(weights, len(training.starts))
    expansions = [
        each and stored_expansion(each, centre, growth.moved, growth.width).scaled(keep)
        for each, centre in zip(state["expansions"], centres, strict=True)
    ]
    arguments = {name: state[name] for name in ("class_factors", "linear")}
    if state["linear"] is not None:
        entries, rows, columns, *limits = state["linear"]
        arguments["linear"] = [entries, rows, growth.moved[columns], *limits]
    present = state["present"] if keep else state["present"][:0]
    earlier = EarlierRows(keep * state["weight"], expansions, present, arguments)
    ratio = state["weight"] / training.task.total_weight
    smooth = [(growth.run(run), ratio * strength) for run, strength in model.settings.get("smooth", ())]
    starts = [_start(training, centre) for centre in centres]
    training = replace(
        training, earlier=earlier, smooth=smooth, starts=[*np.vstack(starts)] if loss.is_scalar else starts
    )
    return training.with_alpha(ratio * model.settings["alpha"])


def _start(training: Training, weights: Floats) -> Floats:
    """Feasible, and with room for the classes that had no rows."""
    region, loss, start = training.region, training.problem.loss, weights.copy()
    if isinstance(loss, Ordinal):
        start[0, -len(loss.shared) :] = loss.parted(start[0, -len(loss.shared) :])
    elif training.problem.has_intercept and not loss.in_target_units and not loss.is_declared:
        intercepts = start[:, region.coupled]
        is_absent = np.abs(intercepts) == -ABSENT_SCORE
        intercepts[is_absent] = intercepts[~is_absent].min(initial=0.0)
    return np.array([row if region.contains(row) else region.project(row) for row in start])
