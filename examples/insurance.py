"""From a table of motor policies to the price of a new one.

A year's expected cost is the frequency of claims times their mean size. The frequency is a Poisson model
with the years of cover as its exposure, and the size is a gamma model. A Tweedie model of the cost itself
serves as a check. The policies are simulated, so the true cost is known too.
"""

import numpy as np
import pandas as pd

import jaguar

# Invented factors on the frequency of claims and on their size. The colour has no effect.
FACTORS = {
    "driver": {"18-24": (2.2, 1.2), "25-34": (1.3, 1.0), "35-59": (1.0, 1.0), "60+": (0.9, 1.1)},
    "area": {"city": (1.4, 0.9), "town": (1.0, 1.0), "country": (0.8, 1.25)},
    "power": {"low": (0.9, 0.8), "middle": (1.0, 1.0), "high": (1.2, 1.5)},
    "colour": dict.fromkeys(["black", "blue", "red", "silver", "white"], (1.0, 1.0)),
}
FREQUENCY, SIZE = 0.1, 1500.0  # claims a year and euros a claim, where all factors are 1
LOADING = 1.25  # for expenses and profit


def true_rates(table):
    factors = np.prod([[levels[level] for level in table[name]] for name, levels in FACTORS.items()], axis=0)
    return FREQUENCY * factors[:, 0], SIZE * factors[:, 1]


def simulate(count, rng):
    table = pd.DataFrame({name: rng.choice(list(levels), count) for name, levels in FACTORS.items()})
    frequency, size = true_rates(table)
    table["years"] = rng.uniform(0.1, 1, count)
    table["claims"] = rng.poisson(frequency * table["years"])
    table["euros"] = rng.gamma(2 * table["claims"], size / 2)
    return table


def features(table):
    """A column for each level. The fixed categories give a single policy the same columns."""
    kinds = {name: pd.CategoricalDtype(list(levels)) for name, levels in FACTORS.items()}
    return pd.get_dummies(table[list(FACTORS)].astype(kinds), sparse=True)


def tuned(table, y, loss, **rows):
    return jaguar.fit_path(features(table), y, loss, alphas=10, cv=3, l1_ratio=0.5, seed=0, **rows).model()


policies = simulate(40_000, np.random.default_rng(0))
claimed = policies[policies["claims"] > 0]
frequency = tuned(policies, policies["claims"], "poisson", offset=np.log(policies["years"]))
size = tuned(claimed, claimed["euros"] / claimed["claims"], "gamma", sample_weight=claimed["claims"])
cost = tuned(
    policies, policies["euros"] / policies["years"], jaguar.Tweedie(1.35), sample_weight=policies["years"]
)

print(f"{'Factors on':16}{'frequency':>10}{'size':>8}")
for name, *weights in zip(frequency.feature_names, frequency.coef[0], size.coef[0], strict=True):
    print(f"{name:16}{np.exp(weights[0]):10.2f}{np.exp(weights[1]):8.2f}")

policy = pd.DataFrame([{"driver": "18-24", "area": "city", "power": "high", "colour": "red"}])
years = 0.5
expected = (frequency.predict(features(policy), offset=np.log(years)) * size.predict(features(policy))).item()
by_tweedie = years * cost.predict(features(policy)).item()
truth = years * np.prod(true_rates(policy))
print("\nSix months for a young driver of a powerful car in the city:")
print(
    f"  expected cost {expected:.0f} euros ({by_tweedie:.0f} by the Tweedie model, and {truth:.0f} in truth)"
)
print(f"  price {LOADING * expected:.0f} euros")
