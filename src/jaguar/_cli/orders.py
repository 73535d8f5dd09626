"""`--increasing` and `--decreasing`: ranges of a file's feature indices, as constraints."""

import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

import click

from jaguar._constraints.linear import Monotone


class Order(NamedTuple):
    spans: list[range]
    increasing: bool

    def constraint(self, width: int, zero_based: bool, data: str) -> Monotone:
        base = int(not zero_based)
        for index in (span[end] for span in self.spans for end in (0, -1)):
            if not base <= index < base + width:
                flag = "--increasing" if self.increasing else "--decreasing"
                last = base + width - 1
                raise ValueError(
                    f"{flag} has the index {index}, and {data} has the features {base} to {last}"
                )
        return Monotone([index - base for index in itertools.chain(*self.spans)], self.increasing)


class Ranges(click.ParamType):  # type: ignore[type-arg, unused-ignore]
    name = "range"

    def __init__(self, increasing: bool) -> None:
        self._increasing = increasing

    def convert(self, value: str, param: click.Parameter | None, ctx: click.Context | None) -> Order:
        spans = []
        for part in value.split(","):
            match = re.fullmatch(r"\s*([0-9]{1,18})\s*(?:-\s*([0-9]{1,18})\s*)?", part)
            if match is None or not (span := range(int(match[1]), int(match[2] or match[1]) + 1)):
                self.fail(f"{value!r} is not of the form 1-23 or 3,7,9-12", param, ctx)
            spans.append(span)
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


def _repeated_index(spans: Sequence[range]) -> int | None:
    neighbours = itertools.pairwise(sorted(spans, key=lambda span: span.start))
    return next((later.start for earlier, later in neighbours if later.start < earlier.stop), None)
