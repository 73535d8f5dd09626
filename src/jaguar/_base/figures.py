"""Matplotlib, which is imported only for a plot."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def new_figure(width: float, height: float) -> "Figure":
    """A figure of pyplot's, so that a notebook shows it. The sizes are in inches."""
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("a plot needs matplotlib: pip install matplotlib") from error
    return pyplot.figure(figsize=(width, height), layout="constrained")


def printable(text: str) -> str:
    """With escapes for line breaks and the like."""
    return "".join(each if each.isprintable() else repr(each)[1:-1] for each in text)
