"""Long-only portfolio weights that minimise a simulated risk, within limits on each sector.

The risk is the expected shortfall: the mean loss on the worst 5% of simulated days. Each call simulates
other days, so its value is noisy. With two-point feedback the calls that jaguar compares share their days.
"""

import numpy as np
from scipy.optimize import LinearConstraint

import jaguar

ASSETS = ["bills", "bonds", "credit", "gold", "property", "large caps", "small caps", "emerging"]
# Invented figures, in percent a day: the mean return, the response to the market, and the asset's own risk.
MEAN = np.array([0.00, 0.01, 0.02, 0.01, 0.03, 0.04, 0.05, 0.05])
BETA = np.array([0.0, -0.15, 0.2, -0.1, 0.7, 1.0, 1.2, 1.3])
OWN_RISK = np.array([0.3, 0.4, 0.3, 0.9, 0.7, 0.3, 0.6, 0.9])
# Each sector's assets, and its least and greatest share.
SECTORS = {
    "fixed income": (["bills", "bonds", "credit"], 0.0, 0.6),
    "real assets": (["gold", "property"], 0.05, 0.2),
    "equities": (["large caps", "small caps", "emerging"], 0.25, 0.7),
}


def shortfall(weights, seed, days=2_000):
    rng = np.random.default_rng(seed)
    market = rng.standard_t(4, (days, 1))
    returns = MEAN + BETA * market + OWN_RISK * rng.standard_normal((days, len(ASSETS)))
    return -np.sort(returns @ weights)[: days // 20].mean()


members, least, greatest = zip(*SECTORS.values(), strict=True)
sectors = LinearConstraint([np.isin(ASSETS, names) for names in members], least, greatest)
start = np.array([0.15, 0.15, 0.15, 0.05, 0.05, 0.15, 0.15, 0.15])
result = jaguar.minimize(
    shortfall,
    start,
    constraint=[jaguar.Simplex(), sectors],
    bounds=(None, 0.35),  # no more than 35% in one asset
    keep_feasible=True,  # simulate only portfolios that keep to all the limits
    feedback="two-point",
    max_evals=1_500,
    seed=0,
)

for asset, weight in zip(ASSETS, result.x, strict=True):
    print(f"{asset:14}{weight:6.1%}")
for sector, share in zip(SECTORS, sectors.A @ result.x, strict=True):
    print(f"{sector.upper():14}{share:6.1%}")
print(f"Expected shortfall on 200,000 new days, after {result.nfev:,} simulations:")
for name, weights in (("at the start", start), ("these weights", result.x)):
    print(f"  {name}: {shortfall(weights, seed=1, days=200_000):.2f}%")
