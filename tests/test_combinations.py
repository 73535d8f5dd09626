"""Fits under random combinations of all their options. `benchmarks/stress.py` runs many more."""

import pytest
from combinations import ALL_LOSSES, trial


@pytest.mark.parametrize("first", range(len(ALL_LOSSES)), ids=list(map(str, ALL_LOSSES)))
def test_the_optimum_the_bound_feasibility_and_zeros(first):
    """A seed's remainder chooses the loss."""
    for seed in range(first, 132, len(ALL_LOSSES)):
        problem, verdict = trial(seed)
        assert (verdict.faults, verdict.warning) == ([], ""), f"seed {seed}: {problem}"
