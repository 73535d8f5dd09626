"""Describes how a model was fitted, in plain values that a file can hold."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaguar._base.typing import Floats
from jaguar._constraints.region import Region
from jaguar._constraints.sets import L1Ball, L2Ball, LpBall, Simplex
from jaguar._engine.options import CORRECTIVE, Options
from jaguar._models.specification import Specification
from jaguar._problem.ordinal import Ordinal
from jaguar._problem.problem import Problem

SET_NAMES = {Simplex: "simplex", L1Ball: "l1-ball", L2Ball: "l2-ball", LpBall: "lp-ball"}
_OPTIONS = ("method", "estimator", "batch", "tol", "max_iter", "max_evals", "max_time")


def describe(problem: Problem, region: Region, options: Options, spec: Specification) -> dict[str, Any]:
    """A function or a user's set is named, and not kept."""
    penalty, shape = problem.penalty, region.shape
    by_class: Any = spec.class_weight
    if isinstance(by_class, Mapping):
        by_class = {str(label): float(weight) for label, weight in by_class.items()}
    settings = problem.loss.settings() | {
        "loss": spec.row_loss.name,
        "alpha": penalty.alpha,
        "l1_ratio": penalty.l1_ratio,
    }
    settings |= {"seed": options.chosen_seed, "class_weight": by_class}
    factors = penalty.weights
    settings["penalty_weight"] = None if factors is None else _compact(factors, usual=1.0)
    settings["fit_intercept"] = problem.has_intercept and not isinstance(problem.loss, Ordinal)
    if spec.smooth:
        settings["smooth"] = [[positions.tolist(), strength] for positions, strength in spec.smooth]
    settings["constraint"] = None if shape is None else SET_NAMES.get(type(shape), type(shape).__name__)
    if isinstance(shape, Simplex | L1Ball | L2Ball | LpBall):
        settings |= {name: float(size) for name, size in dataclasses.asdict(shape).items()}
    if region.polyhedron is not None:
        settings |= region.polyhedron.settings()
    if options.corrective:
        settings["step"] = CORRECTIVE
    settings |= describe_bounds(region)
    settings["noise"] = problem.noise and repr(problem.noise)
    return settings | {name: getattr(options, name) for name in _OPTIONS}


def describe_bounds(region: Region) -> dict[str, Any]:
    sides = {"lower": (region.lower, -np.inf), "upper": (region.upper, np.inf)}
    return {
        name: _compact(limits[: region.coupled], usual) if region.has_bounds else None
        for name, (limits, usual) in sides.items()
    }


def _compact(values: Floats, usual: float) -> Floats | float | None:
    if (values != values[0]).any():
        return values.copy()
    return None if values[0] == usual else float(values[0])
