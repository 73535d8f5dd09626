"""`jaguar demo`."""

import time
from typing import Any

import click
import numpy as np
from scipy import sparse

from jaguar._base.typing import Floats
from jaguar._cli.arguments import Names
from jaguar._cli.terminal import show, shows_progress
from jaguar._constraints.sets import L2Ball
from jaguar._engine.options import COORDINATE_NEWTON, GRADIENT_DESCENT, METHODS
from jaguar._models.model import LinearModel
from jaguar._models.prepare import prepare
from jaguar._models.specification import Given, Specification
from jaguar_c import kernels

_ROWS, _HELD_OUT, _FEATURES, _WORDS = 20_000, 4_000, 50_000, 40
_ALPHA, _RADIUS, _SWEEPS = 1e-4, 40.0, 40


@click.command()
@click.option("--method", type=Names(*METHODS[1:]), help="Run this one alone.  [default: all]")
@click.option("--seed", type=click.IntRange(min=0), default=0, help="Of the data and the runs.")
def demo(method: str | None, seed: int) -> None:
    """Train on generated data with each method, in a few seconds.

    \b
    Examples:
      jaguar demo
      jaguar demo --method frank-wolfe
    """
    X, y = _documents(np.random.default_rng(seed))
    train, held_out = (X[_HELD_OUT:], y[_HELD_OUT:]), (X[:_HELD_OUT], y[:_HELD_OUT])
    show(
        f"Generated text-like data: {_ROWS:,} rows, {_HELD_OUT:,} more held out, {_FEATURES:,} features.\n"
        f"Logistic loss from its values alone, on the {kernels.active()} kernels. The paper's three methods\n"
        f"get {_SWEEPS} sweeps each, and Frank-Wolfe keeps to an L2 ball of radius {_RADIUS:g}.\n"
    )
    show(f"{'method':<24}{'objective':>10}{'held-out accuracy':>19}{'steps per second':>18}{'seconds':>9}")
    for name in METHODS[1:] if method is None else [method]:
        options: dict[str, Any] = {} if name == COORDINATE_NEWTON else {"max_iter": _SWEEPS * _FEATURES}
        if name not in (COORDINATE_NEWTON, GRADIENT_DESCENT):
            options["constraint"] = L2Ball(_RADIUS)
        started = time.perf_counter()
        spec = Specification(
            alpha=_ALPHA, fit_intercept=False, method=name, seed=seed, is_traced=True, **options
        )
        training = prepare(Given(*train), spec)
        training.run(1, shows_progress())
        seconds, model = time.perf_counter() - started, training.model(LinearModel)
        accuracy = np.mean(model.predict(held_out[0]) == held_out[1])
        # The default solver takes no steps of the paper's kind.
        speed = "-" if name == COORDINATE_NEWTON else f"{model.n_iter[0] / seconds:,.0f}"
        show(f"{name:<24}{model.objective[0]:>10.5f}{accuracy:>19.2%}{speed:>18}{seconds:>9.2f}")


def _documents(rng: np.random.Generator) -> tuple[sparse.csr_matrix, Floats]:
    """Rows of unit length, whose words follow Zipf's law; each word leans toward one of two topics."""
    rows = _ROWS + _HELD_OUT
    y, leanings = rng.choice([-1.0, 1.0], rows), rng.normal(scale=0.4, size=_FEATURES)
    words = np.empty((rows, _WORDS), dtype=np.int32)
    for topic in (-1, 1):
        shares = np.exp(topic * leanings) / (np.arange(_FEATURES) + 20)
        words[y == topic] = rng.choice(_FEATURES, (np.sum(y == topic), _WORDS), p=shares / shares.sum())
    entries = np.full(words.size, _WORDS**-0.5), words.ravel(), np.arange(rows + 1) * _WORDS
    X = sparse.csr_matrix(entries, shape=(rows, _FEATURES))
    X.sum_duplicates()
    return X, np.where(rng.random(rows) < 0.02, -y, y)
