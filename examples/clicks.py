"""A click model through ten days of updates, and then to ONNX Runtime.

The data are simulated: each day brings 20,000 impressions, and adverts that no earlier day had.
It needs pandas, onnx and onnxruntime, and writes clicks.model and clicks.onnx.
"""

import numpy as np
import onnxruntime
import pandas as pd
from scipy import special

import jaguar

rng = np.random.default_rng(0)
APPEAL, TRAFFIC = rng.normal(0, 0.7, 1200), rng.normal(0, 0.5, 300)


def impressions(day, rows=20_000):
    advert, site = rng.integers(200 + 100 * min(day, 9), size=rows), rng.zipf(1.3, rows) % 300
    X = pd.DataFrame({"advert": advert, "site": site}).astype(str).assign(position=rng.integers(5, size=rows))
    return X, rng.random(rows) < special.expit(APPEAL[advert] + TRAFFIC[site] - 0.3 * X.position - 2)


def log_loss(model, X, clicked):
    return np.logaddexp(0, np.where(clicked, -1, 1) * model.decision_function(X)).mean()


days, tomorrow = [impressions(day) for day in range(10)], impressions(10)
# C = 0.5, in LIBLINEAR's terms. Updates keep it.
jaguar.fit(*days[0], alpha=2 / 20_000, updatable=True).save("clicks.model")
for day, rows in enumerate(days[1:], 2):
    # A day's job reads the model and that day's rows. The file is replaced only once the new one is whole.
    model = jaguar.LinearModel.load("clicks.model").update(*rows)
    model.save("clicks.model")
    print(f"day {day:2}: {model.n_features} weights")

everything = [pd.concat(parts) for parts in zip(*days, strict=True)]
losses = {
    "ten days of updates": log_loss(model, *tomorrow),
    "a refit of all ten days": log_loss(jaguar.fit(*everything, alpha=2 / 200_000), *tomorrow),
    "the last day alone": log_loss(jaguar.fit(*days[-1], alpha=2 / 20_000), *tomorrow),
}
for name, loss in losses.items():
    print(f"Tomorrow's log loss, from {name}: {loss:.4f}")

with open("clicks.onnx", "wb") as file:
    file.write(model.to_onnx().SerializeToString())
request = {"advert": np.array(["1042"]), "site": np.array(["7"]), "position": np.array([0], np.float32)}
_, served = onnxruntime.InferenceSession("clicks.onnx").run(None, request)
print(f"ONNX Runtime gives advert 1042 on site 7 a chance of {served[0, 1]:.4f}.")
