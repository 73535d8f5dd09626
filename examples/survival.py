"""How long pumps last: from censored lifetimes to a table of effects and a plot of their intervals.

The data are simulated. Most pumps still ran when the study ended, so for them only a lower limit is known.
It needs pandas and Matplotlib, and writes survival.png.
"""

import numpy as np
import pandas as pd
from scipy import special

import jaguar

rng = np.random.default_rng(0)
pumps = pd.DataFrame(
    {
        "pressure": rng.normal(6, 1.5, 2000),  # in bar
        "seal": rng.choice(["ceramic", "graphite", "rubber"], 2000),
        "outdoors": rng.random(2000) < 0.3,
        "site": rng.integers(40, size=2000),
    }
)
# Each is the change in the logarithm of a pump's life.
EFFECTS = {"pressure": -0.2, "seal=graphite": 0.1, "seal=rubber": -0.5, "outdoors": -0.3}
log_scale = 11 - 0.2 * pumps.pressure - 0.3 * pumps.outdoors + rng.normal(0, 0.1, 40)[pumps.site]
log_scale += pumps.seal.map({"ceramic": 0, "graphite": 0.1, "rubber": -0.5})
life, watched = np.exp(log_scale) * rng.weibull(1.8, 2000), rng.uniform(2_000, 20_000, 2000)
hours = pd.DataFrame({"hours": np.minimum(life, watched), "failed": life < watched})

X = pumps.drop(columns="site")
model = jaguar.fit(X, hours, "weibull", alpha=0)
# Pumps at one site share their water and their crew, so their errors are clustered.
summary = model.summary(X, hours, clusters=pumps.site)
print(summary)
summary.plot(names=list(EFFECTS)).savefig("survival.png", dpi=120)

new = pd.DataFrame({"pressure": [7.0], "seal": ["rubber"], "outdoors": [True]})
print(f"\nHalf of such pumps fail within {model.predict(new)[0]:,.0f} hours.")


def log_logistic(hours, failed, log_median, log_shape):
    """Another law of lifetimes takes one function: each row's negative log-likelihood."""
    log_odds = np.exp(log_shape) * (np.log(hours) - log_median)
    return -(1 + failed) * special.log_expit(-log_odds) - failed * (log_odds + log_shape - np.log(hours))


rival = jaguar.fit(X, hours, jaguar.Loss(log_logistic, targets=2, shared=1), alpha=0).summary(X, hours)
print(f"Log-likelihood: Weibull {summary.log_likelihood:.1f}, log-logistic {rival.log_likelihood:.1f}.")
