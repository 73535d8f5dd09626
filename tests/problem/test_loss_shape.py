"""What is read from the values of a user's loss, against what its formula says."""

import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose

import jaguar
from jaguar._problem.loss_shape import LossShape
from jaguar._problem.losses import make_loss
from jaguar._problem.probe import CountedLoss

LABELS, QUANTITIES = np.resize([1.0, -1.0, 1.0], 300), np.linspace(0.5, 9, 300)


def shape_of(function, y):
    return LossShape(CountedLoss(make_loss(function), y, None), 1.0)


@pytest.mark.parametrize("loss", reference.LOSSES, ids=str)
def test_the_usual_losses_are_convex_and_only_two_are_two_lines(loss):
    shape = shape_of(reference.LOSSES[loss], LABELS if loss in reference.CLASSIFICATION else QUANTITIES)
    assert shape.is_convex
    assert (shape.two_lines is not None) == (loss in ("hinge", jaguar.Pinball(0.3)))
    assert shape.has_flat_side() == (loss in ("hinge", "squared_hinge"))


@pytest.mark.parametrize(
    "function",
    [
        lambda y, z: np.log1p((y - z) ** 2),
        lambda y, z: np.minimum(np.abs(y - z), 500),
        lambda y, z: np.sqrt(np.abs(y - z)),
    ],
    ids=["Cauchy", "clipped far out", "root"],
)
def test_a_concave_part_is_found(function):
    assert not shape_of(function, QUANTITIES).is_convex


def test_two_lines_give_their_kinks_and_slopes():
    lines = shape_of(lambda y, z: 2 + np.maximum(3 * (z - 2 * y), (2 * y - z) / 2), QUANTITIES).two_lines
    assert_allclose(lines.kinks, 2 * QUANTITIES, atol=1e-12)
    assert_allclose([300 * lines.low, 300 * lines.high], np.outer([-0.5, 3], np.ones(300)))
    assert lines.height == pytest.approx(2)


def test_three_lines_are_not_two():
    assert shape_of(lambda y, z: np.maximum(np.abs(y - z) - 0.1, 0), QUANTITIES).two_lines is None


def test_the_least_value_is_a_lower_bound():
    least = np.mean(QUANTITIES - QUANTITIES * np.log(QUANTITIES))
    assert 3 * least - 2 < shape_of(reference.LOSSES["poisson"], QUANTITIES).least <= least
