"""What a training reports, as lines for people and as figures for programs."""

import math
from dataclasses import dataclass, field
from typing import Any

from jaguar._base.status import Status
from jaguar._base.typing import Floats
from jaguar._cli.scoring import Score
from jaguar._cli.terminal import counted
from jaguar._engine.options import COORDINATE_NEWTON
from jaguar._models.model import LinearModel
from jaguar._models.training import Training
from jaguar_c import kernels


@dataclass(eq=False)
class Summary:
    X: Any
    model: LinearModel
    training: Training
    seconds: float
    path: str | None
    scores: dict[str, Score] = field(default_factory=dict)

    def add_score(self, name: str, X: Any, y: Floats) -> None:
        self.scores[name] = Score(self.model)
        self.scores[name].add(y, self.model.decision_function(X))

    @property
    def steps(self) -> int:
        """A step of coordinate Newton moves one coordinate, from two values."""
        if self.model.settings["method"] == COORDINATE_NEWTON:
            return self._evaluations // 2
        return int(self.model.n_iter.sum())

    @property
    def _evaluations(self) -> int:
        return sum(outcome.nfev for outcome in self.training.outcomes.values())

    def figures(self) -> dict[str, Any]:
        """With several classes, the objective is their mean, and the counts are their sums."""
        model = self.model
        figures = {
            "rows": self.X.shape[0],
            "features": self.X.shape[1],
            "nonzeros": self.X.nnz,
            "classes": None if model.classes is None else model.classes.tolist(),
            "zero_based": model.zero_based,
            "loss": model.settings["loss"],
            "alpha": model.settings["alpha"],
            "method": model.settings["method"],
            "kernel": kernels.active(),
            "objective": float(model.objective.mean()),
            "converged": model.status == Status.CONVERGED,
            "status": model.status.name.lower(),
            "iterations": int(model.n_iter.sum()),
            "evaluations": self._evaluations,
            "seconds": self.seconds,
            "steps_per_second": self.steps / self.seconds,
            "nonzero_weights": int((model.coef != 0).sum()),
            "model": self.path,
        }
        for name, score in self.scores.items():
            figures |= {f"{name}_{figure}": value for figure, value in score.figures().items()}
        # JSON has no infinity.
        return {k: None if isinstance(v, float) and not math.isfinite(v) else v for k, v in figures.items()}

    def lines(self) -> dict[str, str]:
        model, figures = self.model, self.figures()
        sizes = [counted(figures[f"{noun}s"], noun) for noun in ("row", "feature", "nonzero")]
        sizes += [] if model.classes is None else [counted(model.classes.size, "class")]
        unit = "sweep" if figures["method"] == COORDINATE_NEWTON else "step"
        ending = "converged" if figures["converged"] else f"stopped at {figures['status']}"
        mean = " (the mean of the classes)" if len(model.coef) > 1 else ""
        return {
            "data": ", ".join(sizes),
            "problem": f"{figures['loss']} loss, alpha {figures['alpha']:.4g}",
            "method": f"{figures['method']}, on the {figures['kernel']} kernels",
            "run": f"{ending} after {counted(figures['iterations'], unit)}",
            "time": f"{self.seconds:.3g} s, {figures['steps_per_second']:,.0f} steps per second",
            "objective": f"{model.objective.mean():.8g}{mean}",
            "weights": f"{figures['nonzero_weights']:,} of {model.coef.size:,} are not zero",
            **{name: str(score) for name, score in self.scores.items()},
            "model": self.path or "not saved, because no MODEL was given",
        }
