"""Pictures for the command line. Matplotlib is optional, and is imported only to draw."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from jaguar._base.atomic import atomic_writer
from jaguar._cli.labels import output_labels
from jaguar._cli.outputs import Kind, read_head
from jaguar._models.model import LinearModel
from jaguar._models.outcome import Outcome
from jaguar._models.paths.path import Path as PenaltyPath

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# With more curves than colours, a legend would mislead.
_MOST_LABELS = 10
# How PNG, PDF, PostScript, JPEG, GIF, TIFF, WebP, AVIF, PGF and SVG begin.
_PICTURE_START = re.compile(
    rb"\x89PNG|%PDF|%!PS|\xff\xd8\xff|GIF8|II\*\0|MM\0\*|RIFF....WEBP|....ftypavif|%% Creator: Matplotlib"
    rb"|(<\?xml.{0,500})?<svg",
    re.DOTALL,
)
PICTURE = Kind("a picture", lambda path: _PICTURE_START.match(read_head(path)) is not None)


def check_can_draw(path: str) -> None:
    formats = new_figure().canvas.get_supported_filetypes()
    if _format_of(path) not in formats:
        raise ValueError(f"{path} does not end in a picture format, such as .png, .svg or .pdf")


def new_figure(width: float = 7.0, height: float = 4.2) -> "Figure":
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise ValueError("a plot needs matplotlib: pip install matplotlib") from None
    return Figure(figsize=(width, height), dpi=130, layout="constrained")


def save_figure(figure: "Figure", path: str) -> None:
    with atomic_writer(path) as file:
        figure.savefig(file, format=_format_of(path))


def draw_convergence(path: str, model: LinearModel, outcomes: Mapping[int, Outcome]) -> None:
    figure = new_figure(9.0)
    values, excesses = figure.subplots(1, 2, sharex=True)
    labels = output_labels(model)
    for output, outcome in sorted(outcomes.items()):
        calls, objective = outcome.trace.nfev, outcome.trace.fun
        label = None if labels is None else f"class {labels[output]}"
        values.plot(calls, objective, label=label)
        is_above = objective > objective.min()
        excesses.plot(calls[is_above], objective[is_above] - objective.min())
    values.set(xlabel="evaluations", ylabel="objective")
    excesses.set(xlabel=values.get_xlabel(), ylabel="objective, less the lowest reached", yscale="log")
    if 1 < len(outcomes) <= _MOST_LABELS:
        for text in values.legend(fontsize="small").get_texts():
            text.set(parse_math=False, usetex=False)  # or a label such as $5-$9 would be a formula
    for axes in (values, excesses):
        axes.grid(alpha=0.3)
        axes.ticklabel_format(axis="x", scilimits=(0, 4))
    figure.suptitle(f"{model.settings['method']}, {model.settings['loss']} loss")
    save_figure(figure, path)


def draw_search(path: str, model: LinearModel, search: PenaltyPath) -> None:
    first = int(not model.zero_based)
    save_figure(
        search.plot(new_figure(11.0), model.coef_names or range(first, first + model.n_features)), path
    )


def _format_of(path: str) -> str:
    return Path(path).suffix[1:].lower() or "png"
