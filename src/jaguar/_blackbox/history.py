"""The record of every call of a run."""

from typing import TYPE_CHECKING

import numpy as np

from jaguar._base.figures import new_figure
from jaguar._base.typing import Floats

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class History:
    """Every call of a run, in the order in which the values came.

    Attributes
    ----------
    x : ndarray of shape (calls, d)
        The points, probes outside a constraint included.
    fun : ndarray of shape (calls,)
        The values, failed ones included.
    """

    def __init__(self, x: Floats, fun: Floats) -> None:
        self.x, self.fun = x, fun

    def __len__(self) -> int:
        return self.fun.size

    def __repr__(self) -> str:
        return f"<History of {len(self):,} calls>"

    def to_frame(self) -> "pd.DataFrame":
        """A pandas table with a row for each call, and the columns ``fun``, ``x0``, ``x1`` and so on."""
        try:
            import pandas as pd
        except ImportError as error:
            raise ImportError("to_frame needs pandas: pip install pandas") from error
        columns = ["fun", *(f"x{index}" for index in range(self.x.shape[1]))]
        return pd.DataFrame(np.column_stack([self.fun, self.x]), columns=columns).rename_axis("call")

    def plot(self, figure: "Figure | None" = None) -> "Figure":
        """Draw each value, and the lowest so far, against the calls. It needs Matplotlib."""
        figure = new_figure(6, 4.2) if figure is None else figure
        axes, values = figure.subplots(), np.where(np.isfinite(self.fun), self.fun, np.nan)
        axes.plot(values, ".", markersize=3, alpha=0.5, label="value")
        axes.plot(np.fmin.accumulate(values), drawstyle="steps-post", label="lowest so far")
        if (values > 0).any() and not (values < 0).any():
            axes.set_yscale("log")
        axes.set(xlabel="call", ylabel="f")
        axes.grid(alpha=0.3)
        axes.legend()
        return figure


class Log:
    """Collects a history. Its table doubles when it is full, so that a look at it copies nothing."""

    def __init__(self, size: int) -> None:
        self._table, self._count = np.empty((0, size + 1)), 0

    def add(self, points: Floats, values: list[float] | Floats) -> None:
        end = self._count + len(points)
        if end > len(self._table):
            table = np.empty((2 * end, self._table.shape[1]))
            table[: self._count] = self._table[: self._count]
            self._table = table
        self._table[self._count : end, 0], self._table[self._count : end, 1:] = values, points
        self._count = end

    def history(self) -> History:
        rows = self._table[: self._count]
        rows.flags.writeable = False
        return History(rows[:, 1:], rows[:, 0])
