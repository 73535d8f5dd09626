"""`--cv` and `--search`: scores on held-out folds, and the choice of alpha by them."""

from dataclasses import dataclass
from typing import Any

import click
import numpy as np

from jaguar._base.typing import Floats
from jaguar._cli.arguments import Flags, Names, refuse_flags, together
from jaguar._cli.inputs import RowNumbers
from jaguar._cli.tables import ColumnOrFile
from jaguar._cli.terminal import shows_progress
from jaguar._models.paths.fit_path import DEFAULT_ALPHAS, search_path
from jaguar._models.paths.folds import make_folds
from jaguar._models.paths.path import Path
from jaguar._models.paths.scoring import HELD_OUT_LOSS
from jaguar._models.paths.selection import RULES
from jaguar._models.task import Task
from jaguar._models.training import Training
from jaguar._problem.links import LOG

# Scores are higher for better models, so those that start with "neg_" are shown negated.
_SCORINGS = {
    HELD_OUT_LOSS: "mean loss",
    "accuracy": "accuracy",
    "roc_auc": "AUC",
    "neg_log_loss": "log loss",
    "neg_mean_squared_error": "mean squared error",
    "neg_mean_absolute_error": "mean absolute error",
    "neg_mean_deviance": "mean deviance",
    "r2": "R2",
}
_SEARCH_FOLDS = 5

validation_flags = together(
    click.option("--cv", metavar="K", type=click.IntRange(min=2), help="Also score on K held-out folds."),
    click.option("--search", is_flag=True, help="Choose alpha by cross-validation, and train with it."),
    click.option("--scoring", type=Names(*_SCORINGS), metavar="NAME", help="Of the folds, such as roc-auc."),
    click.option("--groups", type=ColumnOrFile(), help="Rows that share a value there share a fold."),
    click.option("--rule", type=Names(*RULES), help="1se: the strongest alpha within a standard error."),
)


@dataclass
class ValidationFlags(Flags):
    cv: int | None
    search: bool
    scoring: str | None
    groups: str | None
    rule: str | None

    def __post_init__(self) -> None:
        refuse_flags(
            (self.scoring and not self.folds, "--scoring needs --cv or --search"),
            (self.groups and not self.folds, "--groups needs --cv or --search"),
            (self.rule and not self.search, "--rule needs --search"),
        )

    @property
    def folds(self) -> int:
        return self.cv or _SEARCH_FOLDS * self.search

    def scoring_for(self, task: Task) -> str:
        if self.scoring or self.search:
            return self.scoring or HELD_OUT_LOSS
        loss = task.loss
        if task.data.classes is not None:
            return "accuracy"
        if loss.has_kink or not loss.is_scalar:  # Neither is meant to have a small squared error.
            return HELD_OUT_LOSS
        return "neg_mean_deviance" if loss.link is LOG else "neg_mean_squared_error"


@dataclass(frozen=True, eq=False)
class Validation:
    """The folds' scores at one alpha, which a search chose from its `path`."""

    alpha: float
    scoring: str
    scores: Floats
    path: Path | None
    rule: str

    def figures(self) -> dict[str, Any]:
        figures = {"cv_scoring": self.scoring, "cv_score": self._mean, "cv_scores": self.scores}
        if self.path is None:
            return figures
        return figures | {"search_alphas": self.path.alphas, "search_scores": self.path.scores}

    def lines(self) -> dict[str, str]:
        score = -self._mean if self.scoring.startswith("neg_") else self._mean
        shown = f"{score:.2%}" if self.scoring == "accuracy" else f"{score:.6g}"
        lines = {"cv": f"{_SCORINGS[self.scoring]} {shown}, over {self.scores.size} held-out folds"}
        if self.path is None:
            return lines
        strongest, weakest = self.path.alphas[[0, -1]]
        span = f"{self.path.alphas.size} from {strongest:.3g} to {weakest:.3g}"
        rank = "the best" if self.rule == "best" else "the strongest within a standard error of the best"
        return {"search": f"alpha {self.alpha:.4g} is {rank} of {span}"} | lines

    @property
    def _mean(self) -> float:
        """A fold may have no score, as when it lacks a class."""
        known = self.scores[~np.isnan(self.scores)]
        return float(known.mean()) if known.size else np.nan


def validate(
    training: Training, flags: ValidationFlags, groups: RowNumbers | None, data: str, threads: int
) -> Validation:
    """The `training` is that of all the rows, which come from `data`."""
    task, rule = training.task, flags.rule or "best"
    if groups is not None:
        groups.check_rows(task.rows.weights.size, data)
    folds = make_folds(flags.folds, None, None, groups and groups.values, task, training.options.seed)
    alphas, scoring = (
        DEFAULT_ALPHAS if flags.search else [training.problem.penalty.alpha],
        flags.scoring_for(task),
    )
    path = search_path(training, alphas, folds, scoring, rule, threads, shows_progress())
    alpha, scores = path.best_alpha, path.scores
    assert alpha is not None
    assert scores is not None
    return Validation(alpha, scoring, scores[path.alphas == alpha][0], path if flags.search else None, rule)
