"""Draws relative error against oracle calls, with one colour for each estimator."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from jaguar._cli.compare.curves import CONTENDERS, Curve
from jaguar._engine.options import COORDINATE_NEWTON

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = dict(
    zip(
        CONTENDERS, ("#D55E00", "#0072B2", "#E69F00", "#009E73", "#56B4E9", "#CC79A7", "#000000"), strict=True
    )
)

# A run that blows up leaves the picture, and does not flatten the others.
_HIGHEST_ERROR = 10.0


def draw_curves(axes: "Axes", curves: Mapping[str, Curve]) -> None:
    """Each median as a line, in a band from the lowest seed to the highest."""
    for name, curve in curves.items():
        median, lowest, highest = np.minimum(curve.spread(), 1e3 * _HIGHEST_ERROR)
        style = "--" if name == COORDINATE_NEWTON else "-"
        layer = 3 if name == "jaguar" else 2
        axes.plot(curve.calls, median, style, color=COLOURS[name], label=name, linewidth=1.6, zorder=layer)
        axes.fill_between(curve.calls, lowest, highest, color=COLOURS[name], alpha=0.18, linewidth=0)
    errors = np.concatenate([curve.errors.ravel() for curve in curves.values()])
    axes.set(
        yscale="log",
        xlim=(0, max(curve.calls[-1] for curve in curves.values())),
        ylim=(min(errors.min() / 1.5, 0.09), min(errors.max() * 1.5, _HIGHEST_ERROR)),
    )
    axes.locator_params(axis="x", nbins=4)
    axes.xaxis.set_major_formatter(lambda calls, _: _short_count(calls))
    axes.grid(alpha=0.3)


def label_figure(figure: "Figure", title: str) -> None:
    """The title, the names of the axes of all the panels, and one legend."""
    for axes in figure.axes:
        place = axes.get_subplotspec()
        assert place is not None
        if place.is_last_row():
            axes.set_xlabel("oracle calls")
        if place.is_first_col():
            axes.set_ylabel("relative error")
    lines, names = figure.axes[0].get_legend_handles_labels()
    figure.legend(lines, names, loc="outside lower center", ncols=4, frameon=False)
    figure.suptitle(title, wrap=True)


def _short_count(calls: float) -> str:
    for size, suffix in ((1e6, "M"), (1e3, "k")):
        if calls >= size:
            return f"{calls / size:g}{suffix}"
    return f"{calls:g}"
