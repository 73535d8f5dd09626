"""`--increasing`, `--decreasing` and `--smooth`: a table's column, or ranges of a file's feature indices."""

import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

import click

from jaguar._cli.arguments import named_amount
from jaguar._cli.tables import has_target
from jaguar._constraints.linear import Monotone


class Order(NamedTuple):
    spans: list[range] | str
    increasing: bool

    def constraint(self, width: int, zero_based: bool, data: str) -> Monotone:
        assert not isinstance(self.spans, str)
        flag = "--increasing" if self.increasing else "--decreasing"
        spans = (columns_of(span, flag, width, zero_based, data) for span in self.spans)
        return Monotone([*itertools.chain(*spans)], self.increasing)


def columns_of(span: range, flag: str, width: int, zero_based: bool, data: str) -> range:
    base = int(not zero_based)
    for index in (span[0], span[-1]):
        if not base <= index < base + width:
            raise ValueError(
                f"{flag} has the index {index}, and {data} has the features {base} to {base + width - 1}"
            )
    return range(span.start - base, span.stop - base)


class Smoothing(click.ParamType):  # type: ignore[type-arg, unused-ignore]
    name = "column=s|range=s"

    def convert(
        self, value: str, param: click.Parameter | None, ctx: click.Context | None
    ) -> tuple[str | range, float]:
        key, strength = named_amount(value)
        if not key:
            self.fail(
                f"{value!r} is not of the form age=0.5 or 1-23=0.5, with a strength of 0 or more", param, ctx
            )
        if has_target(ctx):
            return key, strength
        if len(span := _span(key)) < 3:
            self.fail(f"{key!r} is no range of three or more features, such as 1-23", param, ctx)
        return span, strength


class Ranges(click.ParamType):  # type: ignore[type-arg, unused-ignore]
    name = "range|column"

    def __init__(self, increasing: bool) -> None:
        self._increasing = increasing

    def convert(self, value: str, param: click.Parameter | None, ctx: click.Context | None) -> Order:
        if has_target(ctx):
            return Order(value, self._increasing)
        if not all(spans := [*map(_span, value.split(","))]):
            self.fail(f"{value!r} is not of the form 1-23 or 3,7,9-12", param, ctx)
        if (repeated := _repeated_index(spans)) is not None:
            self.fail(f"{value!r} has the index {repeated} twice", param, ctx)
        if sum(map(len, spans)) < 2:
            self.fail(f"{value!r} is one feature, and an order needs two or more", param, ctx)
        return Order(spans, self._increasing)


def describe_order(columns: Sequence[int], zero_based: bool) -> str:
    """Columns whose weights rise, as a flag would give them: "increasing 1-23" or "decreasing 3,7-9"."""
    is_reversed = columns[0] > columns[-1]
    indices = [column + (not zero_based) for column in (columns[::-1] if is_reversed else columns)]
    spans = []
    for _, neighbours in itertools.groupby(enumerate(indices), lambda pair: pair[1] - pair[0]):
        first, *rest = (index for _, index in neighbours)
        spans.append(f"{first}-{rest[-1]}" if rest else str(first))
    return f"{'decreasing' if is_reversed else 'increasing'} {','.join(spans)}"


def _span(text: str) -> range:
    """Empty if the text is none."""
    match = re.fullmatch(r"\s*([0-9]{1,18})\s*(?:-\s*([0-9]{1,18})\s*)?", text)
    return range(0) if match is None else range(int(match[1]), int(match[2] or match[1]) + 1)


def _repeated_index(spans: Sequence[range]) -> int | None:
    neighbours = itertools.pairwise(sorted(spans, key=lambda span: span.start))
    return next((later.start for earlier, later in neighbours if later.start < earlier.stop), None)
