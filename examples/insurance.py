"""From a table of motor policies to monotone, smooth relativities with intervals, and a price.

A year's expected cost is the frequency of claims times their mean size. The frequency is a Poisson model
with the years of cover as its exposure, and the size is a gamma model. A relativity is the factor by which
a level changes the frequency, against its column's first level. The policies are simulated, so the true
relativities and the true cost are known too.
"""

import numpy as np
import pandas as pd

import jaguar

AGES = pd.CategoricalDtype(range(18, 81), ordered=True)
BONUS_MALUS = pd.CategoricalDtype(range(12), ordered=True)
# Invented factors on the frequency of claims and on their size.
AREAS = pd.DataFrame({"frequency": [1.0, 0.6, 0.75], "size": [1.0, 1.3, 1.1]}, ["city", "country", "town"])
LOADING = 1.25  # for expenses and profit


def true_rates(table):
    """Claims a year, and euros a claim."""
    area, age = AREAS.loc[table["area"]].to_numpy(), table["age"].to_numpy(float)
    risk = 0.7 * np.exp((18 - age) / 10) + 0.07 * table["bonus_malus"].to_numpy(float)
    return 0.08 * np.exp(risk) * area[:, 0], 1000 * np.exp(0.005 * table["power"].to_numpy()) * area[:, 1]


def simulate(count, rng):
    table = pd.DataFrame(
        {
            "area": rng.choice(AREAS.index, count),
            "age": pd.Series(rng.integers(18, 81, count), dtype=AGES),
            "bonus_malus": pd.Series(np.minimum(rng.geometric(0.25, count) - 1, 11), dtype=BONUS_MALUS),
            "power": rng.uniform(40, 160, count),
            "years": rng.uniform(0.1, 1, count),
        }
    )
    frequency, size = true_rates(table)
    table["claims"] = rng.poisson(frequency * table["years"])
    table["euros"] = rng.gamma(2 * table["claims"], size / 2)
    return table


policies = simulate(100_000, np.random.default_rng(0))
X, exposure = policies[["area", "age", "bonus_malus"]], np.log(policies["years"])
frequency = jaguar.fit(
    X,
    policies["claims"],
    "poisson",
    offset=exposure,
    alpha=0,
    smooth={"age": 1.0, "bonus_malus": 0.2},
    constraint=jaguar.Monotone("bonus_malus"),
)
# Here the smooth weights rise by themselves. If the order tied two levels, summary would ask to merge them.
summary = frequency.summary(X, policies["claims"], offset=exposure)
relativities = np.exp(summary.to_frame()[["estimate", "lower", "upper"]].drop("intercept"))
shown = [name for name in relativities.index if not name.startswith("age=") or name.endswith(("18", "0"))]
print("Relativities of the frequency, with 95% intervals:")
print(relativities.loc[shown].round(2).to_string())

claimed = policies[policies["claims"] > 0]
size = jaguar.fit(
    claimed[["area", "power"]],
    claimed["euros"] / claimed["claims"],
    "gamma",
    sample_weight=claimed["claims"],
    bounds={"power": (0, None)},
)

policy, years = pd.DataFrame([{"area": "city", "age": 23, "bonus_malus": 6, "power": 130}]), 0.5
claims = frequency.predict(policy[frequency.feature_names], offset=np.log(years))
expected = (claims * size.predict(policy[size.feature_names])).item()
truth = years * np.prod(true_rates(policy))
print("\nSix months for a young driver of a powerful car in the city:")
print(f"  expected cost {expected:.0f} euros ({truth:.0f} in truth)")
print(f"  price {LOADING * expected:.0f} euros")
