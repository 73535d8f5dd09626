"""What `LinearModel.summary` returns."""

import html
import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from jaguar._base.figures import new_figure, printable
from jaguar._base.typing import Floats

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# More intervals than this could not be told apart.
_MOST_PLOTTED = 60


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Summary:
    """A model's parameters with their standard errors. It prints as a table, and shows as one in a notebook.

    Attributes
    ----------
    names : list of str
        Each predictor's features and then its intercept, and last the shared parameters.
    estimate, std_error, p_value : ndarray of shape (parameters,)
        The p-value is that of a two-sided Wald test of 0. A reference level has an error of 0, and NaN.
    interval : ndarray of shape (parameters, 2)
        The limits of a confidence interval at `level`.
    covariance : ndarray of shape (parameters, parameters)
    log_likelihood : float
        Of all the rows, without the penalty. It is NaN for a built-in loss that is no likelihood.
    """

    names: list[str]
    estimate: Floats
    covariance: Floats
    log_likelihood: float
    level: float
    _freedom: float | None  # of Student's t, which least squares has in place of the normal distribution
    _title: str
    _notes: list[str]

    @property
    def std_error(self) -> Floats:
        return np.sqrt(np.maximum(self.covariance.diagonal(), 0))

    @property
    def p_value(self) -> Floats:
        scores = -np.abs(self.estimate) / np.where(self.std_error > 0, self.std_error, np.nan)
        return np.asarray(
            2 * (special.ndtr(scores) if self._freedom is None else special.stdtr(self._freedom, scores))
        )

    @property
    def interval(self) -> Floats:
        tail = (1 + self.level) / 2
        width = special.ndtri(tail) if self._freedom is None else special.stdtrit(self._freedom, tail)
        return np.asarray(self.estimate[:, np.newaxis] + np.outer(self.std_error, [-width, width]))

    def to_frame(self) -> Any:
        """A pandas frame, indexed by `names`, of estimate, std_error, p_value, lower and upper."""
        try:
            import pandas
        except ImportError as error:
            raise ImportError("to_frame needs pandas: pip install pandas") from error
        return pandas.DataFrame(self._columns(), index=self.names)

    def plot(self, figure: "Figure | None" = None, names: list[str] | None = None) -> "Figure":
        """Draw the estimates with their intervals. It needs Matplotlib.

        `names` chooses the parameters. By default they are all, or the 60 that are most clearly not 0.
        """
        if unknown := [name for name in names or () if name not in self.names]:
            raise ValueError(f"the summary has no parameter {unknown[0]!r}")
        clearest = np.sort(np.argsort(self.p_value, kind="stable")[:_MOST_PLOTTED])
        places = clearest if names is None else np.array([self.names.index(name) for name in names], np.int64)
        figure = figure or new_figure(7, 1.2 + 0.26 * places.size)
        axes, heights = figure.subplots(), -np.arange(places.size)
        axes.axvline(0, color="grey", linewidth=1)
        axes.hlines(heights, *self.interval[places].T)
        axes.plot(self.estimate[places], heights, "o", markersize=4)
        axes.set_yticks(heights, [printable(self.names[at]) for at in places], parse_math=False)
        axes.set_xlabel(f"estimate and {100 * self.level:g}% interval")
        if names is None and places.size < len(self.names):
            axes.set_title(f"the {places.size} clearest of {len(self.names):,} parameters", fontsize="medium")
        return figure

    def __repr__(self) -> str:
        cells = self._cells()
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = [
            "  ".join([name.ljust(widths[0]), *map(str.rjust, rest, widths[1:])]) for name, *rest in cells
        ]
        return "\n".join([self._heading(), "", *lines, *[""] * bool(self._notes), *self._notes])

    def _repr_html_(self) -> str:
        head, *rows = ([html.escape(cell) for cell in row] for row in self._cells())
        body = "".join(f"<tr><th>{name}</th><td>{'</td><td>'.join(rest)}</td></tr>" for name, *rest in rows)
        return (
            f"<table><caption>{html.escape(self._heading())}</caption>"
            f"<thead><tr><th>{'</th><th>'.join(head)}</th></tr></thead><tbody>{body}</tbody></table>"
            + "".join(f"<p>{html.escape(note)}</p>" for note in self._notes)
        )

    def _heading(self) -> str:
        return self._title + (
            "" if math.isnan(self.log_likelihood) else f" Log-likelihood: {self.log_likelihood:.8g}."
        )

    def _columns(self) -> dict[str, Floats]:
        named = {name: getattr(self, name) for name in ("estimate", "std_error", "p_value")}
        return named | dict(zip(("lower", "upper"), self.interval.T, strict=True))

    def _cells(self) -> list[list[str]]:
        ends = (f"{50 * (1 + side * self.level):g}%" for side in (-1, 1))
        rows = zip(self.names, *self._columns().values(), strict=True)
        return [["", "estimate", "std. error", "p-value", *ends]] + [
            [
                printable(name),
                f"{value:.5g}",
                *(
                    [f"{error:.4g}", f"{p:.2g}", f"{low:.5g}", f"{high:.5g}"]
                    if error
                    else ["fixed", "", "", ""]
                ),
            ]
            for name, value, error, p, low, high in rows
        ]
