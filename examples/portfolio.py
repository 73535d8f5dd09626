"""Long-only portfolio weights that minimise a simulated risk.

The risk is the expected shortfall: the mean loss on the worst 5% of simulated days. Each call simulates
other days, so its value is noisy. With two-point feedback the calls that jaguar compares share their days.
"""

import numpy as np

import jaguar

ASSETS = ["bills", "bonds", "credit", "gold", "property", "large caps", "small caps", "emerging"]
# Invented figures, in percent a day: the mean return, the response to the market, and the asset's own risk.
MEAN = np.array([0.00, 0.01, 0.02, 0.01, 0.03, 0.04, 0.05, 0.05])
BETA = np.array([0.0, -0.15, 0.2, -0.1, 0.7, 1.0, 1.2, 1.3])
OWN_RISK = np.array([0.3, 0.4, 0.3, 0.9, 0.7, 0.3, 0.6, 0.9])


def shortfall(weights, seed, days=2_000):
    rng = np.random.default_rng(seed)
    market = rng.standard_t(4, (days, 1))
    returns = MEAN + BETA * market + OWN_RISK * rng.standard_normal((days, len(ASSETS)))
    return -np.sort(returns @ weights)[: days // 20].mean()


equal = np.full(len(ASSETS), 1 / len(ASSETS))
result = jaguar.minimize(
    shortfall,
    equal,
    constraint=jaguar.Simplex(),
    bounds=(None, 0.35),  # no more than 35% in one asset
    feedback="two-point",
    max_evals=1_500,
    seed=0,
)

for asset, weight in zip(ASSETS, result.x, strict=True):
    print(f"{asset:12}{weight:6.1%}")
print(f"Expected shortfall on 200,000 new days, after {result.nfev:,} simulations:")
for name, weights in (("equal weights", equal), ("these weights", result.x)):
    print(f"  {name}: {shortfall(weights, seed=1, days=200_000):.2f}%")
