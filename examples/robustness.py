"""A query-only robustness check: can a small change of an image alter a classifier's answer?

The classifier is a black box that gives probabilities to four places, as a web service might. For each
image, jaguar looks for the worst change within an L2 ball that keeps every pixel between 0 and 1.
A change that it finds proves a weakness; finding none proves nothing. This needs scikit-learn.
"""

import numpy as np
from sklearn.datasets import load_digits
from sklearn.neural_network import MLPClassifier

import jaguar

RADII = (0.25, 0.5, 1.0)
CHECKED = 6

images, digits = load_digits(return_X_y=True)
images /= 16
classifier = MLPClassifier((32,), alpha=1.0, solver="lbfgs", tol=1e-3, max_iter=1_000, random_state=0)
classifier.fit(images[CHECKED:], digits[CHECKED:])


def lead(changes, image, answer):
    """For each change, the log of the answer's probability over that of its closest rival."""
    logs = np.log(classifier.predict_proba(image + changes).round(4) + 1e-4)
    return logs[:, answer] - np.delete(logs, answer, axis=1).max(axis=1)


def stop_once_fooled(intermediate_result):
    if intermediate_result.fun < 0:
        raise StopIteration


for image, answer in zip(images[:CHECKED], classifier.predict(images[:CHECKED]), strict=True):
    queries, finding = 0, f"no change found up to an L2 norm of {RADII[-1]}"
    for radius in RADII:
        result = jaguar.minimize(
            lead,
            np.zeros(image.size),
            args=(image, answer),
            constraint=jaguar.L2Ball(radius),
            bounds=(-image, 1 - image),
            vectorized=True,
            batch=16,
            callback=stop_once_fooled,
            max_evals=1_000,
            seed=0,
        )
        queries += result.nfev
        if result.fun < 0:
            (other,) = classifier.predict([image + result.x])
            finding = f"becomes a {other} at an L2 norm of {np.linalg.norm(result.x):.2f}"
            break
    print(f"Read as a {answer}: {finding} ({queries:,} queries)")
