"""What a model and its training report, as lines for people and as figures for programs."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from jaguar._base.status import Status
from jaguar._cli.scores import Score
from jaguar._cli.terminal import counted
from jaguar._cli.validation import Validation
from jaguar._engine.options import COORDINATE_NEWTON
from jaguar._models.model import LinearModel
from jaguar_c import kernels


class Sizes(NamedTuple):
    rows: int
    features: int
    nonzeros: int


def iteration_unit(model: LinearModel) -> str:
    if model.settings.get("sharded"):
        return "round"
    return "sweep" if model.settings.get("method") == COORDINATE_NEWTON else "step"


def model_figures(model: LinearModel) -> dict[str, Any]:
    """With several classes, the objective and its bound are their means, and the counts are their sums."""
    figures: dict[str, Any] = {
        "features": model.n_features,
        "classes": model.classes,
        "zero_based": model.zero_based,
        "nonzero_weights": np.count_nonzero(model.coef),
    }
    if model.shared:
        figures["shared"] = model.shared
    if not model.objective.size:  # It was made elsewhere.
        return figures
    objective = float(model.objective.mean())
    bound = float(model.lower_bound.mean()) if model.lower_bound.size else -math.inf
    return figures | {
        "objective": objective,
        "lower_bound": bound,
        "gap": max(objective - bound, 0.0),
        "converged": model.status == Status.CONVERGED,
        "status": model.status.name.lower(),
        "iterations": int(model.n_iter.sum()),
        "iteration_unit": iteration_unit(model),
    }


def model_lines(model: LinearModel) -> dict[str, str]:
    figures, lines = model_figures(model), {}
    if "objective" in figures:
        ending = "converged" if figures["converged"] else f"stopped at {figures['status']}"
        mean = " (the mean of the classes)" if model.objective.size > 1 else ""
        is_proven = math.isfinite(figures["gap"])
        lines = {
            "run": f"{ending} after {counted(figures['iterations'], figures['iteration_unit'])}",
            "objective": f"{figures['objective']:.8g}{mean}",
            "gap": f"proven at most {figures['gap']:.2g} above the optimum"
            if is_proven
            else "none is proven",
        }
    if model.shared:
        lines["shared"] = ", ".join(f"{name} {value:.6g}" for name, value in model.shared.items())
    return lines | {"weights": f"{figures['nonzero_weights']:,} of {model.coef.size:,} are not zero"}


def score_figures(scores: dict[str, Score]) -> dict[str, float]:
    return {
        f"{name}_{key}": value for name, score in scores.items() for key, value in score.figures().items()
    }


def saved_line(path: str | None) -> dict[str, str]:
    return {"model": path or "not saved, because no MODEL was given"}


def describe_classes(model: LinearModel) -> list[str]:
    return (
        []
        if model.classes is None
        else [counted(model.classes.size, "label" if model.multilabel else "class")]
    )


@dataclass(eq=False)
class Summary:
    sizes: Sizes
    model: LinearModel
    evaluations: int
    seconds: float
    path: str | None
    validation: Validation | None
    scores: dict[str, Score] = field(default_factory=dict)

    def figures(self) -> dict[str, Any]:
        figures = {
            **self.sizes._asdict(),
            **{name: self.model.settings[name] for name in ("loss", "alpha", "method")},
            "kernel": kernels.active(),
            **model_figures(self.model),
            "evaluations": self.evaluations,
            "seconds": self.seconds,
            "steps_per_second": self._speed,
            "model": self.path,
            **(self.validation.figures() if self.validation else {}),
        }
        return figures | score_figures(self.scores)

    def lines(self) -> dict[str, str]:
        settings = self.model.settings
        sizes = list(map(counted, self.sizes, ("row", "feature", "nonzero")))
        speed = f", {self._speed:,.0f} steps per second" if iteration_unit(self.model) == "step" else ""
        return {
            "data": ", ".join(sizes + describe_classes(self.model)),
            "problem": f"{settings['loss']} loss, alpha {settings['alpha']:.4g}",
            "method": f"{settings['method']}, on the {kernels.active()} kernels",
            "time": f"{self.seconds:.3g} s{speed}",
            **model_lines(self.model),
            **(self.validation.lines() if self.validation else {}),
            **{name: str(score) for name, score in self.scores.items()},
            **saved_line(self.path),
        }

    @property
    def _speed(self) -> float:
        """In the method's own iterations."""
        return int(self.model.n_iter.sum()) / self.seconds
