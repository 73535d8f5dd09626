"""The flags that several commands share, and what they mean in the library's terms."""

import math
import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from typing import Any, Self, TypeVar

import click

from jaguar._base import checks
from jaguar._cli.terminal import shows_progress
from jaguar._constraints.sets import Constraint, L1Ball, L2Ball, LpBall, Simplex
from jaguar._engine.options import CORRECTIVE
from jaguar._libsvm import MAX_FEATURES, MAX_LINE_BYTES, Dataset, ReadOptions, expand, read_file
from jaguar._libsvm.locations import is_url
from jaguar._libsvm.source import Source, source_name
from jaguar._problem.links import SHARE
from jaguar._problem.losses import BUILT_IN, Huber, LossArgument, Pinball, Tweedie
from jaguar._problem.noise import Gaussian, Rounding

Command = TypeVar("Command", bound=Callable[..., Any])

FILE = click.Path(exists=True, dir_okay=False, allow_dash=True)
MODEL = click.Path(exists=True, dir_okay=False)
POSITIVE = click.IntRange(min=1)

_DEFAULT_ALPHA = 1e-4
_SETS: dict[str, Callable[[float], Constraint]] = {"simplex": Simplex, "l1-ball": L1Ball, "l2-ball": L2Ball}
_LOSSES: dict[str, Callable[[float], LossArgument]] = {"delta": Huber, "quantile": Pinball, "power": Tweedie}


class Data(click.ParamType):  # type: ignore[type-arg, unused-ignore]
    """A file, a folder, a pattern, or "-". If it `may_be_remote`, also a URL or a path on a cluster."""

    name = "data"

    def __init__(self, may_be_remote: bool = False) -> None:
        self._may_be_remote = may_be_remote

    def convert(self, value: str, param: click.Parameter | None, ctx: click.Context | None) -> str:
        if self._may_be_remote and (is_url(value) or (ctx and isinstance(ctx.params.get("scheduler"), str))):
            return value
        try:
            expand(value)
        except FileNotFoundError as error:
            is_plain = error.strerror == os.strerror(error.errno or 0)
            self.fail(f"{value!r} does not exist" if is_plain else f"{value!r}: {error.strerror}", param, ctx)
        return value


DATA = Data()


def named_amount(text: str) -> tuple[str, float]:
    """Of NAME=AMOUNT. The name is empty unless the amount is a finite number of 0 or more."""
    name, _, amount = text.rpartition("=")
    with suppress(ValueError):
        if 0 <= float(amount) < math.inf:
            return name.strip(), float(amount)
    return "", math.nan


class ClassWeights(click.ParamType):  # type: ignore[type-arg, unused-ignore]
    """The word "balanced", or a weight for each label, which is still text."""

    name = "weights"

    def get_metavar(self, *_: Any, **__: Any) -> str:
        return "[balanced|LABEL=W,...]"

    def convert(self, value: str, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if value.lower() == "balanced":
            return "balanced"
        weights: dict[str, float] = {}
        for entry in value.split(","):
            label, weight = named_amount(entry)
            if not label:
                self.fail(
                    f"{entry!r} is neither 'balanced' nor LABEL=W with a weight of 0 or more", param, ctx
                )
            if label in weights:
                self.fail(f"the label {label} has two weights", param, ctx)
            weights[label] = weight
        return weights


class Names(click.ParamType):  # type: ignore[type-arg, unused-ignore]
    """One of some names, in which a hyphen and an underscore are the same."""

    name = "name"

    def __init__(self, *names: str) -> None:
        self._names = names

    def get_metavar(self, *_: Any, **__: Any) -> str:
        return f"[{'|'.join(self._names)}]"

    def convert(self, value: str, param: click.Parameter | None, ctx: click.Context | None) -> str:
        for name in self._names:
            if name.replace("_", "-") == value.lower().replace("_", "-"):
                return name
        self.fail(f"{value!r} is not one of {', '.join(self._names)}", param, ctx)


class Step(click.ParamType):  # type: ignore[type-arg, unused-ignore]
    name = f"number|{CORRECTIVE}"

    def convert(self, value: str, param: click.Parameter | None, ctx: click.Context | None) -> float | str:
        try:
            return CORRECTIVE if value.lower() == CORRECTIVE else float(value)
        except ValueError:
            self.fail(f"{value!r} is neither a number nor {CORRECTIVE!r}", param, ctx)


class Noise(click.ParamType):  # type: ignore[type-arg, unused-ignore]
    name = "round:DECIMALS|gaussian:SIGMA"

    def convert(self, value: str, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        kind, _, size = value.partition(":")
        try:
            if kind in ("round", "gaussian"):
                return Rounding(int(size)) if kind == "round" else Gaussian(float(size))
        except ValueError:
            pass
        self.fail(f"{value!r} is not of the form round:5 or gaussian:0.1", param, ctx)


def together(*flags: Callable[[Any], Any]) -> Callable[[Command], Command]:
    def add(command: Command) -> Command:
        for flag in reversed(flags):
            command = flag(command)
        return command

    return add


problem_flags = together(
    click.option("--loss", type=Names(*BUILT_IN), default="logistic", help="[default: logistic]"),
    click.option("--delta", type=float, help="Where the Huber loss turns absolute.  [default: 1]"),
    click.option("--quantile", type=float, help="Of the pinball loss.  [default: 0.5]"),
    click.option("--alpha", type=float, help=f"The penalty's strength.  [default: {_DEFAULT_ALPHA}]"),
    click.option("-C", "-c", "cost", type=float, help="LIBLINEAR's C, for an alpha of 1 / (C * rows)."),
    click.option("--l1-ratio", type=float, default=0.0, help="The penalty's L1 share.  [default: 0]"),
    click.option("--constraint", type=Names(*_SETS, "lp-ball"), help="A set that holds the weights."),
    click.option("--radius", type=float, help="Of the ball, or the simplex's total.  [default: 1]"),
    click.option("--power", type=float, help="The p of the Lp ball, or the Tweedie loss's power (1.5)."),
    click.option("--lower", type=float, help="A lower bound on every weight."),
    click.option("--upper", type=float, help="An upper bound on every weight."),
    click.option("--noise", type=Noise(), help="Spoil each value that the method sees."),
)

force_flag = click.option(
    "--force", is_flag=True, help="Replace an output even if it is another kind of file."
)

reader_flags = together(
    click.option(
        "--zero-based/--one-based",
        default=None,
        help="The first feature's index.  [default: the model's, or 0 if the training file uses it]",
    ),
    click.option("--max-features", type=POSITIVE, default=MAX_FEATURES, help="The largest index accepted."),
    click.option(
        "--max-line-bytes", type=POSITIVE, default=MAX_LINE_BYTES, help="The longest line accepted."
    ),
    click.option("--jobs", type=POSITIVE, help="Threads to use.  [default: one for each core]"),
)


def with_targets(options: ReadOptions, count: int) -> ReadOptions:
    """For rows that start with so many numbers, with commas between."""
    return options if count == 1 else replace(options, targets=count, labels="numbers")


def refuse_flags(*mistakes: tuple[object, str]) -> None:
    """Raises the complaint of the first mistake that was made."""
    for is_made, complaint in mistakes:
        if is_made:
            raise click.UsageError(complaint, click.get_current_context(silent=True))


class Flags:
    @classmethod
    def take(cls, flags: dict[str, Any]) -> Self:
        """Removes this group's values from a command's flags."""
        return cls(**{entry.name: flags.pop(entry.name) for entry in fields(cls)})  # type: ignore[arg-type]


@dataclass
class ProblemFlags(Flags):
    loss: str
    delta: float | None
    quantile: float | None
    alpha: float | None
    cost: float | None
    l1_ratio: float
    constraint: str | None
    radius: float | None
    power: float | None
    lower: float | None
    upper: float | None
    noise: Rounding | Gaussian | None

    def __post_init__(self) -> None:
        parameter = BUILT_IN[self.loss].parameter_name
        takes_power = [self.constraint == "lp-ball", parameter == "power"]
        refuse_flags(
            (None not in (self.alpha, self.cost), "give --alpha or -C, not both"),
            (self.delta is not None and parameter != "delta", "--delta needs --loss huber"),
            (self.quantile is not None and parameter != "quantile", "--quantile needs --loss pinball"),
            (self.radius is not None and not self.constraint, "--radius needs --constraint"),
            (self.power is None and takes_power[0], "--power goes with --constraint lp-ball"),
            (
                self.power is not None and takes_power.count(True) != 1,
                "--power goes with --constraint lp-ball or with --loss tweedie, and with only one of them",
            ),
        )

    def alpha_for(self, total_weight: float) -> float:
        """The total weight of rows that have none is their number."""
        if self.cost is not None:
            return 1 / (checks.positive("-C", self.cost) * total_weight)
        return _DEFAULT_ALPHA if self.alpha is None else self.alpha

    def row_loss(self) -> LossArgument:
        name = BUILT_IN[self.loss].parameter_name
        parameter = None if name is None else getattr(self, name)
        return self.loss if name is None or parameter is None else _LOSSES[name](parameter)

    def made_up_targets(self) -> Any:
        """Of two rows, on which the flags can be tried before any data is read."""
        loss = BUILT_IN[self.loss]
        return (
            [[1.0] * loss.targets] * 2
            if loss.targets > 1
            else [0.0, 1.0]
            if loss.link is SHARE
            else [1.0, 2.0]
        )

    def region(self) -> dict[str, Any]:
        """The keywords `constraint` and `bounds`."""
        radius = 1.0 if self.radius is None else checks.positive("--radius", self.radius)
        shape: Constraint | None = None
        if self.constraint is not None:
            shape = (
                _SETS[self.constraint](radius)
                if self.constraint in _SETS
                else LpBall(self.power or 0, radius)
            )
        bounds = self.lower, self.upper
        return {"constraint": shape, "bounds": None if bounds == (None, None) else bounds}


@dataclass
class ReaderFlags(Flags):
    zero_based: bool | None
    max_features: int
    max_line_bytes: int
    jobs: int | None

    def keywords(self, n_features: int | None, zero_based: bool | None, multilabel: bool) -> dict[str, Any]:
        """Those of `load_libsvm`. `zero_based` applies unless a flag gave the base."""
        zero_based = zero_based if self.zero_based is None else self.zero_based
        return {
            "n_features": n_features,
            "zero_based": "auto" if zero_based is None else zero_based,
            "multilabel": multilabel,
            "max_features": self.max_features,
            "max_line_bytes": self.max_line_bytes,
            "n_jobs": self.jobs,
            "progress": shows_progress(),
        }

    def read(
        self,
        source: Source,
        n_features: int | None = None,
        multilabel: bool = False,
        check: Callable[[int, int, int], None] | None = None,
        targets: int = 1,
    ) -> Dataset:
        """All the rows to train on."""
        options = ReadOptions(**self.keywords(n_features, None, multilabel))
        dataset = read_file(source, with_targets(options, targets), check)
        if 0 in dataset.X.shape:
            raise ValueError(f"{source_name(source)} has no {'features' if dataset.X.shape[0] else 'rows'}")
        return dataset
