"""The covariance of a model's parameters, from the loss's values on its rows."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from jaguar._base import checks
from jaguar._base.cores import thread_count
from jaguar._base.status import Status
from jaguar._base.typing import Floats, Integers
from jaguar._base.warn import warn_caller
from jaguar._linear import information
from jaguar._linear.convergence.rule import SMOOTH_TOL
from jaguar._models.fitted import Fitted, stacked_weights
from jaguar._models.prepare import open_training
from jaguar._models.rows_for_model import check_rows_fit, padded, specification_of
from jaguar._models.specification import Given
from jaguar._models.summary import dispersion, validity
from jaguar._models.summary.table import Summary
from jaguar._problem.dask_input import gathered, is_dask
from jaguar._problem.labels import group_codes
from jaguar._problem.links import SOFTMAX
from jaguar._problem.ordinal import Ordinal
from jaguar._problem.problem import Problem

# A model is not at the optimum if a Newton step would move it by this many standard errors.
_FAR = 0.5
_CLUSTERS_AT_ONCE = 4096


def summarise(model: Fitted, given: Given, covariance: str, clusters: Any, level: float) -> Summary:
    checks.choice("covariance", covariance, ("observed", "robust"))
    level = checks.number("level", level, 0, 1, strict=True)
    validity.check_size(
        model.coef.size + model.intercept.size * model.settings.get("fit_intercept", 0) + len(model.shared)
    )
    features = model.coef_names or [f"X[:, {at}]" for at in range(model.n_features)]
    validity.check_model(model, features)
    if is_dask(clusters):  # computed by themselves, they might come in another order than the rows
        clusters, *parts = gathered(clusters, *given)
        given = Given(*parts)
    settings, by_class = model.settings, model.settings["class_weight"]
    if isinstance(by_class, dict):
        by_class = {label: by_class.get(str(label), 1.0) for label in np.asarray(model.classes).tolist()}
    spec = replace(specification_of(model, model._schema), alpha=settings["alpha"], class_weight=by_class)
    if settings["penalty_weight"] is not None:
        spec = replace(spec, penalty_weight=np.broadcast_to(settings["penalty_weight"], model.n_features))
    given = given._replace(X=padded(model, given.X, may_grow=False)[0])
    with open_training(given, spec, thread_count(None)) as training:
        check_rows_fit(model, training, model.n_features)
        loss, weight = training.problem.loss, training.task.total_weight
        if loss.couples_classes and training.present.size < training.problem.data.class_shares.size:
            raise ValueError(
                "a class of the model has no row here, so its parameters have no standard errors"
            )
        training = replace(training, smooth=[(np.array(run), s) for run, s in settings.get("smooth", ())])
        codes = (
            None if clusters is None else group_codes("clusters", clusters, training.task.rows.weights.size)
        )
        kind = "clustered" if codes is not None else covariance
        weights, parts = stacked_weights(model, training.problem.has_intercept), []
        for number, own in enumerate(np.split(weights, len(training.starts))):
            problem = training.problem_of(number)
            names = _names(model, features, number if loss.is_scalar else None)
            parts.append(_Estimates(model, problem, own.T.ravel(), weight, names).summarise(kind, codes))
    return _joined(model, parts, kind, level, weight)


def _names(model: Fitted, features: list[str], output: int | None) -> list[str]:
    """In the order of w, for one output that is a problem of its own, or else for them all."""
    prefixes = [
        f"{name}: " for name in (model._loss.predictor_names or np.ravel(np.asarray(model.classes)).tolist())
    ]
    prefixes = [""] if len(model.coef) == 1 else prefixes if output is None else [prefixes[output]]
    has_intercept = model.settings["fit_intercept"] or isinstance(model._loss, Ordinal)
    names = [prefix + name for name in features + ["intercept"] * has_intercept for prefix in prefixes]
    return names + [name for name in model.shared for _ in prefixes]


class _Part(NamedTuple):
    """Of one problem, in the order of the table."""

    names: list[str]
    estimate: Floats
    covariance: Floats
    log_likelihood: float
    freedom: float  # the rows' weight less the effective number of parameters
    notes: list[str]


@dataclass(eq=False)
class _Estimates:
    """Matrices are over `places`, in the centred coordinates of `information`."""

    model: Fitted
    problem: Problem
    w: Floats
    weight: float  # of all the rows
    names: list[str]  # of the entries of w

    def __post_init__(self) -> None:
        problem, count = self.problem, self.problem.loss.predictors
        self._moments = information.moments(problem, self.w)
        if self._moments.kinks:
            raise ValueError(validity.KINK.format("this loss function"))
        self._means = self._moments.means * problem.has_intercept
        # A weight that the bounds fix, such as a reference level's, is no parameter.
        features = np.flatnonzero(np.less(*validity.limits_of(self.model)))
        self._among = information.Among.of(problem, features, self._means)
        if isinstance(problem.loss, Ordinal):  # The cut points take the intercept's part.
            self._among = self._among._replace(arguments=slice(1, problem.free_arguments.stop))
        self._cut, places = count * features.size, self._among.places(problem)
        self._places = np.delete(places, self._cut) if isinstance(problem.loss, Ordinal) else places

    def summarise(self, kind: str, clusters: Integers | None) -> _Part:
        problem, weight, notes = self.problem, self.weight, list[str]()
        (hessian,) = information.total(problem, self.w, self._among.hessian)
        inverse = self._inverse(hessian, notes)
        parameters = float(np.sum(inverse * hessian))
        scale, power = 1.0, dispersion.variance_power(problem.loss)
        if power is not None:
            if weight < parameters + 0.5:
                raise ValueError(
                    f"the dispersion needs more rows than parameters, and the rows weigh {weight:g} in all; "
                    "a sample weight of 2 counts as two rows"
                )
            (residuals,) = information.total(problem, self.w, partial(dispersion.pearson, power))
            scale = residuals * weight / (weight - parameters)
            notes.append(f"The estimated dispersion is {scale:.6g}.")
        self._check_optimum(inverse, scale)
        covariance = scale / weight * inverse
        if kind != "observed":
            covariance = inverse @ self._meat(clusters, parameters) @ inverse
        # As is usual, the normal likelihood takes its own maximum's variance.
        fitted_scale = scale * (1 - parameters / weight) if power == 0 else scale
        (found,) = information.total(
            problem, self.w, partial(dispersion.log_likelihood, weight, fitted_scale)
        )
        order = self._table_order()
        covariance = self._uncentred(self._uncentred(covariance).T)[np.ix_(order, order)]
        names, estimate = [self.names[at] for at in order], self.w[order]
        return _Part(names, estimate, (covariance + covariance.T) / 2, found, weight - parameters, notes)

    def _inverse(self, hessian: Floats, notes: list[str]) -> Floats:
        """Of the Hessian with the penalty's; for a softmax, where the classes' weights sum to 0."""
        problem, count, places = self.problem, self.problem.loss.predictors, self._places
        ridges = np.append(np.repeat(problem.penalty.ridges, count), np.zeros(self.w.size))[places]
        quadratic = problem.penalty.quadratic
        prior = np.diag(ridges) + (0.0 if quadratic is None else quadratic.among(places))
        # A constant column has only rounding errors left after centring.
        sizes, squares = np.abs(hessian.diagonal()), self._moments.squares[self._among.features].ravel()
        sizes[: self._cut] = np.maximum(sizes[: self._cut], 1e-14 * squares)
        if is_softmax := problem.loss.link is SOFTMAX:
            hessian = hessian + np.kron(
                np.diag(sizes.reshape(-1, count).mean(axis=1)), np.ones((count, count))
            )
        names, whole = [self.names[at] for at in places], hessian + prior
        if (loose := validity.dependent(whole, np.maximum(sizes, whole.diagonal()))).size:
            raise ValueError(
                f"the rows do not determine {validity.listed(names, loose)}: those columns are collinear "
                "with each other or the intercept, or the fit is not at a maximum in them. Drop a column, "
                "or set alpha above 0"
            )
        if prior.any() and (loose := validity.dependent(hessian, sizes)).size:
            notes.append(f"Only the prior determines {validity.listed(names, loose)}, which are collinear.")
        scales = np.outer(*[np.sqrt(whole.diagonal())] * 2)
        inverse: Floats = linalg.inv(whole / scales) / scales
        if is_softmax:
            blocks = inverse.reshape(-1, count, len(inverse) // count, count)
            blocks = blocks - blocks.mean(axis=1, keepdims=True)
            inverse = (blocks - blocks.mean(axis=3, keepdims=True)).reshape(inverse.shape)
        return inverse

    def _check_optimum(self, inverse: Floats, scale: float) -> None:
        """A Newton step is long only where a constraint holds the model, or where these are other rows."""
        problem, settings = self.problem, self.model.settings
        gradient, ridges = (
            self._moments.gradient(problem, self._means),
            np.repeat(problem.penalty.ridges, problem.loss.predictors),
        )
        gradient[: ridges.size] += ridges * self.w[: ridges.size]
        gradient += 0.0 if problem.penalty.quadratic is None else problem.penalty.quadratic.gradient(self.w)
        gain = float(gradient[self._places] @ inverse @ gradient[self._places]) / 2
        if not gain > 100 * (settings["tol"] or SMOOTH_TOL) * max(abs(self._moments.value), scale):
            return
        if settings["constraint"] is not None and self.model.status == Status.CONVERGED:
            raise ValueError(validity.ACTIVE.format("the model's constraint is active on these rows"))
        if (distance := math.sqrt(2 * gain * self.weight / scale)) > _FAR:
            warn_caller(
                f"the model lies {distance:.2g} standard errors from the optimum of these rows; give "
                "summary the rows, weights and offset of the fit, and let the fit converge"
            )

    def _meat(self, clusters: Integers | None, parameters: float) -> Floats:
        """The covariance of the mean gradient."""
        problem, weight, count = self.problem, self.weight, self.problem.loss.predictors
        if clusters is None:
            # A binomial row is one observation of all its trials, and any other stands for its copies.
            power = 2 if problem.loss.name == "binomial" else 1
            (products,) = information.total(problem, self.w, partial(self._among.outer_products, power=power))
            return np.asarray(products / weight ** (2 - power))
        question = partial(self._among.cluster_sums, clusters=clusters, count=int(clusters.max()) + 1)
        (features, free), meat = (
            information.total(problem, self.w, question),
            np.zeros((self._places.size,) * 2),
        )
        for first in range(0, len(free), _CLUSTERS_AT_ONCE):
            some = slice(first, first + _CLUSTERS_AT_ONCE)
            sums = features[some].toarray().reshape(len(free[some]), count, -1)
            sums -= free[some, :count, np.newaxis] * self._means[self._among.features]
            sums = np.hstack(
                [sums.transpose(0, 2, 1).reshape(len(sums), -1), free[some, self._among.arguments]]
            )
            meat += sums.T @ sums
        if (used := np.count_nonzero(free.any(axis=1))) < 2:
            raise ValueError("clustered errors need at least two clusters")
        rows = problem.data.weighted_rows
        return np.asarray(meat * used / (used - 1) * (rows - 1) / max(rows - parameters, 1))

    def _uncentred(self, matrix: Floats) -> Floats:
        """With a row for each entry of w, in the model's own coordinates."""
        problem, count, width = self.problem, self.problem.loss.predictors, self._means.size
        whole = np.zeros((self.w.size, matrix.shape[1]))
        whole[self._places] = matrix
        shifts = np.einsum("j,jkc->kc", self._means, whole[: width * count].reshape(width, count, -1))
        if isinstance(problem.loss, Ordinal):
            whole[width + 1 :] += shifts
        elif problem.has_intercept:
            whole[problem.free_places[:count]] -= shifts
        return whole

    def _table_order(self) -> Integers:
        count, shared = self.problem.loss.predictors, len(self.problem.loss.shared)
        own = np.arange(count * (self._means.size + self.model.settings["fit_intercept"])).reshape(-1, count)
        return np.append(own.T, self.problem.free_places[self.problem.free_places.size - shared :])


def _joined(model: Fitted, parts: list[_Part], kind: str, level: float, weight: float) -> Summary:
    settings, name = model.settings, model._loss.name
    notes = [note for part in parts for note in part.notes]
    if settings["alpha"]:
        notes.append(
            f"The ridge, alpha={settings['alpha']:.3g}, counts as a normal prior; alpha=0 gives plain errors."
        )
    if settings.get("smooth"):
        notes.append("Smoothness counts as a normal prior on the second differences.")
    if settings["class_weight"] is not None:
        notes.append("The class weights count as repeated rows.")
    if model._loss.link is SOFTMAX and len(model.coef) > 1:
        notes.append("The errors are those of each class's difference from the mean of the classes.")
    if name in dispersion.NO_LIKELIHOOD and kind == "observed":
        notes.append(f"The {name} loss is no log-likelihood, so only covariance='robust' gives valid errors.")
        warn_caller(notes[-1])
    covariance = linalg.block_diag(*(part.covariance for part in parts))
    if len(parts) > 1:
        notes.append(
            "Each class or label is a fit of its own, and their covariances with each other are not known."
        )
        covariance[linalg.block_diag(*(np.ones_like(part.covariance) for part in parts)) == 0] = math.nan
    return Summary(
        names=[name for part in parts for name in part.names],
        estimate=np.concatenate([part.estimate for part in parts]),
        covariance=covariance,
        log_likelihood=float(sum(part.log_likelihood for part in parts)),
        level=level,
        _freedom=parts[0].freedom if name == "squared_error" and kind == "observed" else None,
        _title=f"Loss: {settings['loss']}. Rows: {weight:,.10g}. Covariance: {kind}.",
        _notes=notes,
    )
