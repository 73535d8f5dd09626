"""What `fit_path` returns."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import sparse

from jaguar._base import checks
from jaguar._base.figures import new_figure, printable
from jaguar._base.typing import Floats
from jaguar._models.model import LinearModel
from jaguar._models.paths.selection import Curve, has_score
from jaguar._tables.schema import Schema

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# An alpha that was printed with six digits still finds its model.
_ALPHA_RESOLUTION = 1e-5
# More curves than this only blacken the picture, and more names than there are colours would mislead.
_MOST_CURVES, _MOST_NAMES = 100, 10


class Stage(NamedTuple):
    """A model whose weights are kept apart, as one sparse row."""

    weights: Any
    rest: LinearModel

    @classmethod
    def of(cls, model: LinearModel) -> "Stage":
        weights = model.coef.ravel()
        places = np.flatnonzero(weights != 0)
        row = sparse.csr_matrix((weights[places], places, [0, places.size]), shape=(1, weights.size))
        return cls(row, replace(model, coef=np.empty((len(model.coef), 0))))

    def model(self) -> LinearModel:
        coef = self.weights.toarray().reshape(len(self.rest.coef), -1)
        return replace(self.rest, coef=coef, settings=dict(self.rest.settings))


class Path:
    """The models of all the rows at falling penalties, and their scores in cross-validation.

    Attributes
    ----------
    alphas : ndarray of shape (n_alphas,)
        The strongest penalty comes first.
    coefs : sparse matrix of shape (n_alphas, outputs * features)
        Each row is a model's ``coef.ravel()``.
    intercepts : ndarray of shape (n_alphas,), or (n_alphas, outputs) for several outputs
    scores : ndarray of shape (n_alphas, folds), or None without `cv`
        Higher is better. A fold that was left out has NaN.
    scoring : str or None
        The name of the score.
    best_alpha : float or None
        That of the highest mean score, and the strongest of equals; or what ``rule="1se"`` chose.
    """

    def __init__(
        self,
        stages: Sequence[Stage],
        scores: Floats | None = None,
        scoring: str | None = None,
        rule: str = "best",
    ) -> None:
        self._models = [stage.rest for stage in stages]
        self.alphas: Floats = np.array([model.settings["alpha"] for model in self._models])
        self.coefs = sparse.vstack([stage.weights for stage in stages], format="csr")
        intercepts = np.array([model.intercept for model in self._models])
        self.intercepts: Floats = intercepts[:, 0] if intercepts.shape[1] == 1 else intercepts
        self.scores, self.scoring = scores, scoring
        self.best_alpha = None if scores is None else float(self.alphas[Curve(scores).chosen(rule)])

    def __getstate__(self) -> dict[str, Any]:
        """A model without its weights could not be unpickled with its names, so they travel apart."""
        models = [replace(model, **Schema().fields()) for model in self._models]
        return vars(self) | {"_models": models, "_names": self._models[0]._schema.fields()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        names = state.pop("_names", {})
        vars(self).update(state, _models=[replace(model, **names) for model in state["_models"]])

    def model(self, alpha: float | None = None) -> LinearModel:
        """The model at one of `alphas`, by default at `best_alpha`."""
        if alpha is None and self.best_alpha is None and self.alphas.size > 1:
            raise ValueError(
                "without cv no alpha is the best; pass one of path.alphas, or give fit_path a cv"
            )
        if alpha is None:
            alpha = self.alphas[0] if self.best_alpha is None else self.best_alpha
        at = int(np.abs(self.alphas - checks.number("alpha", alpha, 0)).argmin())
        if abs(self.alphas[at] - alpha) > _ALPHA_RESOLUTION * alpha:
            raise ValueError(
                f"the path has no model at alpha={alpha:.6g}; the nearest is at {self.alphas[at]:.6g}"
            )
        return Stage(self.coefs[at], self._models[at]).model()

    def plot(self, figure: "Figure | None" = None, names: Sequence[object] | None = None) -> "Figure":
        """Draw the largest weights against alpha and, with `cv`, the scores. It needs Matplotlib.

        A new figure is pyplot's, so a notebook shows it, as does ``pyplot.show()``. `names` has one for
        each weight, in place of a training frame's.
        """
        panels = 1 if self.scores is None else 2
        if figure is None:
            figure = new_figure(1 + 5 * panels, 4.2)
        all_axes = figure.subplots(1, panels, sharex=True, squeeze=False)[0]
        self._draw_weights(all_axes[0], self._models[0].coef_names if names is None else names)
        if self.scores is not None:
            self._draw_scores(all_axes[1], self.scores)
        for axes in all_axes:
            if self.alphas[-1] > 0:
                axes.set_xscale("log")
            else:
                axes.set_xscale("symlog", linthresh=self.alphas[self.alphas > 0].min(initial=1.0))
            axes.set_xlabel("alpha")
            axes.grid(alpha=0.3)
            if self.best_alpha is not None:
                axes.axvline(self.best_alpha, color="grey", linestyle="--")
        all_axes[0].invert_xaxis()
        return figure

    def __repr__(self) -> str:
        best = "" if self.best_alpha is None else f", best at {self.best_alpha:.3g}"
        span = f"from {self.alphas[0]:.3g} to {self.alphas[-1]:.3g}"
        return f"<Path of {self.alphas.size} models, alpha {span}{best}>"

    def _draw_weights(self, axes: Any, features: Sequence[object] | None) -> None:
        sizes = abs(self.coefs).max(axis=0).toarray().ravel()
        count = np.count_nonzero(sizes)
        places = np.argsort(-sizes, kind="stable")[: min(count, _MOST_CURVES)]
        curves = axes.plot(self.alphas, self.coefs[:, places].toarray(), linewidth=1) if count else []
        for curve in curves[_MOST_NAMES:]:
            curve.set(color="lightgrey", zorder=1)
        if curves:
            names = [self._name(place, features) for place in places[:_MOST_NAMES].tolist()]
            legend = axes.legend(curves[:_MOST_NAMES], [""] * len(names), fontsize="small", loc="upper left")
            # Matplotlib would hide a name that starts with "_", and take one between "$" for a formula.
            for text, name in zip(legend.get_texts(), names, strict=True):
                text.set(text=name, parse_math=False, usetex=False)
        axes.set_ylabel("weights" if count <= _MOST_CURVES else f"the {_MOST_CURVES} largest weights")

    def _draw_scores(self, axes: Any, scores: Floats) -> None:
        axes.plot(self.alphas, scores, color="lightgrey", linewidth=1)
        axes.plot(self.alphas, scores[:, has_score(scores)].mean(axis=1), marker=".")
        axes.set_ylabel(f"{self.scoring}, in each fold and on average", parse_math=False)
        axes.set_title(f"best alpha: {self.best_alpha:.3g}", fontsize="medium")

    def _name(self, place: int, features: Sequence[object] | None) -> str:
        model = self._models[0]
        output, feature = divmod(place, self.coefs.shape[1] // len(model.coef))
        name = f"X[:, {feature}]" if features is None else str(features[feature])
        if len(model.coef) > 1:
            name += (
                f", {model._loss.predictor_names[output]}"
                if model.classes is None
                else f", class {model.classes.tolist()[output]}"
            )
        return printable(name)
