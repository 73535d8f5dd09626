"""`jaguar.Loss`, which describes a user's likelihood, and the checks of a user's function."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaguar._base import checks
from jaguar._base.typing import Floats
from jaguar._problem import loss as base
from jaguar._problem.likelihood import Likelihood, columns_of
from jaguar._problem.rows import Rows

# A gradient and a Hessian take 1 + K + K² values of each row, for K predictors and shared parameters.
MOST_ARGUMENTS = 64
# Two values of one row agree to this share, which allows for a formula that is kept stable by z.max().
_AGREEMENT = 1e-7


@dataclass(frozen=True, eq=False)
class Loss:
    """A loss of your own, such as a negative log-likelihood, with several targets, predictors or parameters.

    The fit minimises the weighted mean of ``function(*targets, *predictors, *shared)`` plus the penalty,
    where predictor k is ``X @ coef[k] + intercept[k]``. It needs no derivative.

    Parameters
    ----------
    function : callable
        Returns each row's loss, of shape (rows,). Each target and each predictor is a vector over some of
        the rows, and each shared parameter is a number. A row's loss must not depend on other rows.
    targets : int, default 1
        The columns of y. They reach the function as given, so costs, trials and censoring go here.
    predictors : int, default 1
        Each has its own row of `coef`, and an intercept.
    shared : int, default 0
        Numbers that are fitted with the coefficients, outside the penalty and the constraint. They have no
        bounds, so write a positive one as its logarithm.
    start : dict, optional
        First values of the predictors' intercepts and of the shared parameters, by the names of the
        function's arguments. The others start at 0.
    predict, probability : callable, optional
        Functions of ``(*predictors, *shared)``, for the model's `predict` and `predict_proba`.

    Examples
    --------
    >>> import numpy as np, jaguar
    >>> def normal(y, mean, log_scale):
    ...     return log_scale + ((y - mean) / np.exp(log_scale)) ** 2 / 2
    >>> model = jaguar.fit([[0.0], [0.0], [1.0], [1.0]], [0, 2, 4, 6], jaguar.Loss(normal, shared=1), alpha=0)
    >>> model.coef.round(4), abs(round(model.shared["log_scale"], 4))
    (array([[4.]]), 0.0)
    """

    function: Callable[..., Any]
    _: KW_ONLY
    targets: int = 1
    predictors: int = 1
    shared: int = 0
    start: Mapping[str, float] | None = None
    predict: Callable[..., Any] | None = None
    probability: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        for name, least in (("targets", 1), ("predictors", 1), ("shared", 0)):
            object.__setattr__(self, name, checks.integer(name, getattr(self, name), least))
        if (count := self.predictors + self.shared) > MOST_ARGUMENTS:
            raise ValueError(f"a Loss has at most {MOST_ARGUMENTS} predictors and shared parameters in all")
        _check_takes("function", self.function, self.targets + count, "targets, predictors and shared")
        for name in ("predict", "probability"):
            if (given := getattr(self, name)) is not None:
                _check_takes(name, given, count, "predictors and shared")
        if not isinstance(self.start, Mapping | None):
            raise TypeError(f"start must be a dict of names and numbers, not {self.start!r}")
        names = _names(self)
        for name, value in (self.start or {}).items():
            if name not in names:
                raise ValueError(f"start names {name!r}, which is none of {', '.join(map(repr, names))}")
            checks.number(f"start[{name!r}]", value)


def _check_takes(name: str, function: Any, count: int, meaning: str) -> None:
    if not callable(function):
        raise TypeError(f"{name} must be a function, not {function!r}")
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):  # a compiled function may not tell
        return
    try:
        signature.bind(*range(count))
    except TypeError:
        raise TypeError(
            f"{name} must take {count} argument{'s' * (count > 1)}, one for each of the {meaning}, "
            f"but its signature is {signature}"
        ) from None


def _names(loss: Loss) -> list[str]:
    """Of the predictors and the shared parameters."""
    names = [f"predictor_{k}" for k in range(loss.predictors)] + [f"shared_{k}" for k in range(loss.shared)]
    try:
        parameters = list(inspect.signature(loss.function).parameters.values())
    except (TypeError, ValueError):
        return names
    given = [each.name for each in parameters if each.kind <= each.POSITIONAL_OR_KEYWORD][loss.targets :]
    return given[: len(names)] + names[len(given) :]


@dataclass(frozen=True)
class _Call:
    """Calls a user's function with copies, so that it may work in place, and checks what it returns."""

    function: Callable[..., Any]

    def __call__(self, *arguments: Any) -> Floats:
        returned = self.function(*(u.copy() for u in arguments))
        return base.one_for_each_row("the loss function", returned, len(arguments[0]))

    def of_one_prediction(self, y: Floats, z: Floats) -> Floats:
        return self(*columns_of(y), z)


@dataclass(frozen=True)
class UsersLoss(Likelihood):
    """With one predictor and nothing shared it is a plain `function`, and takes the solvers for those."""

    probability: Callable[..., Any] | None = None
    start: tuple[float, ...] = ()
    given: tuple[str, ...] = ()  # which of `predict` and `probability` the user gave

    @property
    def is_convex(self) -> bool | None:  # type: ignore[override]
        return None if self.is_scalar else False

    @property
    def is_smooth(self) -> bool:
        return False

    @property
    def has_probabilities(self) -> bool:
        return "probability" in self.given

    def values(self, y: Floats, z: Floats, shift: float = 0.0) -> Floats:
        return (base.Loss if self.is_scalar else Likelihood).values(self, y, z, shift)

    def probe_evaluations(self, is_wide: bool = False) -> int:
        return (base.Loss if self.is_scalar else Likelihood).probe_evaluations(self, is_wide)

    def first_guess(self, rows: Rows, intercept: float) -> Floats:
        guess = super().first_guess(rows, intercept)
        return np.add(guess, self.start, out=guess)

    def settings(self) -> dict[str, Any]:
        names = {"predictors": list(self.predictor_names), "shared": list(self.shared)}
        return {"loss": self.name, "arguments": names | {"targets": self.targets, "given": list(self.given)}}

    def predictions(self, scores: Floats, shared: Floats) -> NDArray[Any]:
        if "predict" in self.given:
            return self._apply("predict", scores, shared)
        if self.predictors > 1:
            raise ValueError(
                "the loss has several predictors, so give jaguar.Loss a `predict` that makes one prediction "
                "of them; decision_function returns them all"
            )
        return scores

    def probabilities(self, scores: Floats, shared: Floats) -> Floats:
        return self._apply("probability", scores, shared)

    def _apply(self, name: str, scores: Floats, shared: Floats) -> NDArray[Any]:
        if (function := getattr(self, name)) is None:
            raise ValueError(
                f"a model file holds no code, and this needs the `{name}` function of its jaguar.Loss: "
                "load the model with LinearModel.load(path, loss=...), or use decision_function"
            )
        result = np.asarray(function(*columns_of(scores), *shared))
        if result.shape[:1] != scores.shape[:1]:
            raise ValueError(
                f"`{name}` must return an entry for each of {len(scores)} rows, not shape {result.shape}"
            )
        return result


def row_loss(loss: Loss) -> UsersLoss:
    names, call = _names(loss), _Call(loss.function)
    given = [name for name in ("predict", "probability") if getattr(loss, name) is not None]
    arguments = {"predictors": names[: loss.predictors], "shared": names[loss.predictors :]}
    found = stored(arguments | {"targets": loss.targets, "given": given})
    return replace(
        found,
        function=call.of_one_prediction if found.is_scalar else call,
        row_values=call,
        predict=loss.predict,
        probability=loss.probability,
        start=tuple(float((loss.start or {}).get(name, 0.0)) for name in names),
    )


def stored(arguments: Mapping[str, Any]) -> UsersLoss:
    """Without its functions."""
    predictors, shared = tuple(arguments["predictors"]), tuple(arguments["shared"])
    return UsersLoss(
        base.FUNCTION,
        shift=None if len(predictors) + len(shared) == 1 else Likelihood.shift,
        targets=int(arguments["targets"]),
        predictors=len(predictors),
        predictor_names=predictors,
        shared=shared,
        is_declared=True,
        given=tuple(arguments["given"]),
    )


def check_rows_are_apart(loss: base.Loss, rows: Rows) -> None:
    """Refuses a function whose value in a row depends on other rows, as seen at a few rows near the start.

    A bare function may read the other rows' targets, as one that balances its classes does.
    """
    y, guess = rows.some_targets, loss.first_guess(rows, 0.0)
    own, count = loss.predictors, (len(y) + 1) // 2
    wiggles = np.sin(np.arange(1.0, len(y) * own + 1)).reshape(len(y), own) / 4

    def first_rows(targets: Floats, moves: Floats) -> Floats:
        return loss.values(targets, np.append(guess[:own] + moves, guess[own:]))[:count]

    values, moved = first_rows(y, wiggles), np.vstack([wiggles[:count], 0.5 - wiggles[count:]])
    others = [first_rows(y, moved), *([first_rows(y[:count], wiggles[:count])] if loss.is_declared else [])]
    slack = _AGREEMENT * float(np.abs(values[np.isfinite(values)]).max(initial=0.0))
    if all(np.allclose(values, other, 0, slack, equal_nan=True) for other in others):
        return
    if np.array_equal(values, first_rows(y, wiggles), equal_nan=True):  # or else it is only noisy
        raise ValueError(
            "the loss function mixes rows: its value in one row changed when only other rows did. It is "
            "called on any subset of the rows, so use no mean, sum, sort or length over them; put what each "
            "row needs in a further column of y, with jaguar.Loss(function, targets=...)"
        )
