"""Likelihoods against statsmodels and lifelines, on the data that they ship, to the same maximum."""

import itertools
import time
import warnings
from functools import partial

import numpy as np
import statsmodels.api as sm
from common import argument_parser, best_time, binary_task, print_table
from lifelines import WeibullAFTFitter
from lifelines.datasets import load_rossi
from scipy import special
from statsmodels.base.model import GenericLikelihoodModel
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.tools.numdiff import approx_hess3
from threadpoolctl import threadpool_limits

import jaguar

# A peer has arrived if its log-likelihood is within this of ours.
SAME = 1e-3
# Where statsmodels takes its Hessian by differences, Newton's method is far slower than these.
METHODS = ("bfgs", "lbfgs")


def negative_binomial(y, log_mean, log_dispersion):
    """As a user would write it."""
    size, mean = np.exp(-log_dispersion), np.exp(log_mean)
    ways = special.gammaln(y + size) - special.gammaln(size) - special.gammaln(y + 1)
    return (y + size) * np.log(mean + size) - ways - y * log_mean - size * np.log(size)


class GenericCounts(GenericLikelihoodModel):
    def nloglikeobs(self, parameters):
        return negative_binomial(self.endog, self.exog @ parameters[:-1], parameters[-1])


def by_methods(make, methods=METHODS, **options):
    """statsmodels' fits, without the Hessian for standard errors where it can be skipped."""

    def fit(method):
        most = 35 if method == "newton" else 500
        return make().fit(method=method, maxiter=most, disp=False, skip_hessian=True, **options)

    return {method: partial(fit, method) for method in methods}


def cases():
    """Each is a name, our arguments, the peer's fits, and its errors in our order from its result."""
    data = sm.datasets.randhie.load_pandas()
    X, y = data.exog.to_numpy(float), data.endog.to_numpy(float)
    ones, width = np.column_stack([X, np.ones(len(X))]), X.shape[1] + 1

    def errors(result):
        return np.sqrt(np.diag(np.linalg.inv(-approx_hess3(np.asarray(result.params), result.model.loglike))))

    def own_errors(result):
        return np.sqrt(np.diag(np.linalg.inv(-result.model.hessian(np.asarray(result.params)))))

    fits = by_methods(partial(sm.NegativeBinomial, y, ones), ["newton"])
    yield (
        "Negative binomial, randhie",
        (X, y, "negative_binomial"),
        fits,
        lambda result: own_errors(result)[:-1],
    )
    fits = by_methods(partial(sm.ZeroInflatedPoisson, y, ones, ones), ["newton", *METHODS])
    # statsmodels' own Hessian of this model leaves out the block between the two predictors.
    yield (
        "Zero-inflated Poisson, randhie",
        (X, y, "zero_inflated_poisson"),
        fits,
        lambda result: np.roll(errors(result), width),
    )
    fits = by_methods(
        partial(GenericCounts, y, ones, extra_params_names=["a"]), start_params=np.zeros(width + 1)
    )
    yield (
        "A user's negative binomial, randhie",
        (X, y, jaguar.Loss(negative_binomial, shared=1)),
        fits,
        own_errors,
    )

    fair = sm.datasets.fair.load_pandas().data
    X, y = fair.drop(columns="rate_marriage").to_numpy(), fair["rate_marriage"].to_numpy()
    fits = by_methods(partial(OrderedModel, y, X, distr="logit"))
    yield "Ordinal, fair", (X, y, "ordinal"), fits, lambda result: own_errors(result)[: X.shape[1] + 1]

    rossi = load_rossi()
    columns = rossi.columns.drop(["week", "arrest"])
    order = [*(("lambda_", name) for name in [*columns, "Intercept"]), ("rho_", "Intercept")]
    fits = {"lifelines": lambda: WeibullAFTFitter().fit(rossi, "week", "arrest")}
    arguments = rossi[columns], rossi[["week", "arrest"]], "weibull"
    yield "Weibull, rossi", arguments, fits, lambda result: result.standard_errors_[order].to_numpy()


def against_peers():
    for name, (X, y, loss), fits, errors_of in cases():
        fit = partial(jaguar.fit, X, y, loss, alpha=0)
        summary, ours, arrived = fit().summary(X, y), best_time(fit, 5), {}
        for method, peer in fits.items():
            began, result = time.perf_counter(), peer()
            seconds = time.perf_counter() - began
            reached = result.log_likelihood_ if method == "lifelines" else result.llf
            assert not reached > summary.log_likelihood + SAME
            if reached > summary.log_likelihood - SAME:
                arrived[seconds] = method, result
        method, result = arrived[min(arrived)]
        theirs = min(*arrived, best_time(fits[method], 2))
        expected = errors_of(result)
        difference = np.abs(summary.std_error[: expected.size] / expected - 1).max()
        yield name, ours, f"{method}, {theirs:.3g}", ours / theirs, f"{difference:.0e}"


def on_text(folder):
    """Five levels of four neighbouring classes each, and two of ten each, at C = 1."""
    X, halves = binary_task(folder, "news20")
    levels = (jaguar.load_libsvm(folder / "news20.svm.bz2")[1] - 1) // 4
    ordinal, logistic = (
        best_time(partial(jaguar.fit, X, y, loss, alpha=1 / len(y), n_jobs=1))
        for y, loss in ((levels, "ordinal"), (halves, "logistic"))
    )
    yield "Ordinal, news20", ordinal, f"our logistic fit, {logistic:.3g}", ordinal / logistic, ""


if __name__ == "__main__":
    folder = argument_parser(__doc__).parse_args().data
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        header = [
            "model and data",
            "seconds",
            "fastest peer that arrived",
            "ratio",
            "standard errors differ by",
        ]
        print_table(header, itertools.chain(against_peers(), on_text(folder)))
