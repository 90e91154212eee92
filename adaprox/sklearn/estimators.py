"""The classifier and the regressor."""

from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.utils import Tags, check_array
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import check_classification_targets

from adaprox.data import Labels
from adaprox.data.labels import scaled_labels
from adaprox.linear.evaluation import log_probabilities
from adaprox.linear.loss_names import LossName, label_units
from adaprox.linear.problem import Options
from adaprox.sklearn.base import AdaptiveEstimator
from adaprox.sklearn.private_api import Interval, StrOptions

REGRESSION_LOSSES: dict[str, LossName] = {
    "squared_error": "squared",
    "huber": "huber",
    "quantile": "quantile",
    "poisson": "poisson",
}


@dataclass(eq=False, repr=False)
class AdaptiveClassifier(ClassifierMixin, AdaptiveEstimator):
    """A linear classifier that finds its own step size and strength, and needs no scaling.

    It minimises the mean loss plus `alpha·(l1_ratio·‖w‖₁ + (1 − l1_ratio)·‖w‖²/2)`.

    Args:
        loss: `"log_loss"`, which is the softmax for several classes, or `"hinge"`.
        algorithm: `"ftrl_proximal"`, `"adagrad_da"`, `"adagrad"`, `"rda"` or `"ogd"`.
        penalty: `"l2"`, `"l1"`, `"elasticnet"` or None.
        alpha: its strength. `"auto"` chooses it on held-out training rows.
        l1_ratio: for `"elasticnet"`.
        learning_rate: the step size, or `"auto"`.
        max_iter: passes in `fit`, whose later half is averaged. `"auto"` gives small data more.
        scale: train, and penalise, in units that suit each column. With `"auto"` it does so
            whenever it has a number to choose.
        fit_intercept: add an intercept, which is not penalised.
        shuffle: shuffle each pass of `fit`.
        class_weight: `"balanced"`, or a weight for each class.
        warm_start: `fit` goes on from the last state, with the numbers that were chosen then.
        random_state: for the shuffles.

    Attributes:
        coef_: in the units of `X`, with one row for two classes and else a row for each.
        intercept_: one for each row of `coef_`.
        learning_rate_: the step size that was used.
        alpha_: the strength that was used.

    Examples:
        >>> from adaprox.sklearn import AdaptiveClassifier
        >>> model = AdaptiveClassifier(random_state=0).fit([[1.0], [-1.0]] * 9, ["up", "down"] * 9)
        >>> print(*model.predict([[2.0], [-2.0]]))
        up down
    """

    _parameter_constraints: ClassVar[dict[str, Any]] = {
        **AdaptiveEstimator._parameter_constraints,
        "loss": [StrOptions({"log_loss", "hinge"})],
        "class_weight": [StrOptions({"balanced"}), dict, None],
    }
    loss: str = "log_loss"
    _: KW_ONLY
    class_weight: str | dict[Any, float] | None = None

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Choose what is `"auto"`, and then train on all the rows."""
        goes_on = self.warm_start and self.__sklearn_is_fitted__()
        X, y, weights = self._rows(X, y, sample_weight, reset=not goes_on)
        check_classification_targets(y)
        if not goes_on:
            self.classes_ = np.unique(y)
        return self._train(X, *self._coded(y, weights), goes_on, is_partial=False)

    def partial_fit(self, X: Any, y: Any, classes: Any = None, sample_weight: Any = None) -> Self:
        """One pass over these rows, in their order. The first call needs all the `classes`."""
        goes_on = self.__sklearn_is_fitted__()
        X, y, weights = self._rows(X, y, sample_weight, reset=not goes_on)
        check_classification_targets(y)
        if self.class_weight == "balanced":
            raise ValueError("partial_fit cannot know how to balance; give class_weight as a dict")
        if not goes_on:
            if classes is None:
                raise ValueError("classes must be passed on the first call to partial_fit")
            self.classes_ = np.unique(classes)
        elif classes is not None and not np.array_equal(np.unique(classes), self.classes_):
            raise ValueError(f"classes={classes!r} differs from the earlier {self.classes_!r}")
        return self._train(X, *self._coded(y, weights), goes_on, is_partial=True)

    def _coded(self, y: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if len(self.classes_) < 2:
            raise ValueError("a classifier needs two classes or more, and got 1 class")
        present, places = np.unique(y, return_inverse=True)
        if len(unknown := np.setdiff1d(present, self.classes_)):
            raise ValueError(f"y holds {unknown!r}, which are not among {self.classes_!r}")
        codes = np.searchsorted(self.classes_, present).astype(np.int32)[places]
        if self.class_weight == "balanced":
            totals = np.bincount(codes, weights)
            shares = totals / totals.sum() * np.count_nonzero(totals)
            weights = weights / np.where(shares > 0, shares, 1)[codes]
        elif self.class_weight:
            given = compute_class_weight(self.class_weight, classes=self.classes_, y=y)
            if not ((given >= 0) & np.isfinite(given)).all():
                raise ValueError(f"class_weight must be finite and at least 0: {self.class_weight}")
            weights = weights * given[codes]
        return codes, weights

    def _labels(self, y: np.ndarray, scales: bool) -> Labels:
        names = tuple(map(str, self.classes_))
        return Labels("binary" if len(names) == 2 else "multiclass", names)

    def _options(self, labels: Labels) -> Options:
        if self.loss == "hinge":
            return Options("hinge")
        return Options("logistic" if labels.kind == "binary" else "softmax")

    def decision_function(self, X: Any) -> np.ndarray:
        """A score for each class, or for two classes one score, which favours the second."""
        scores = self._scores(X)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict(self, X: Any) -> np.ndarray:
        """For each row, one of `classes_`."""
        best = self._class_scores(X).argmax(1)
        return self.classes_[best]

    @available_if(lambda self: self.loss == "log_loss")
    def predict_log_proba(self, X: Any) -> np.ndarray:
        """The logarithms of `predict_proba`."""
        return log_probabilities("softmax", self._class_scores(X), exclusive=True)

    @available_if(lambda self: self.loss == "log_loss")
    def predict_proba(self, X: Any) -> np.ndarray:
        """A column for each of `classes_`."""
        return np.exp(self.predict_log_proba(X))

    def _class_scores(self, x: Any) -> np.ndarray:
        scores = self._scores(x)
        return np.pad(scores, [(0, 0), (1, 0)]) if scores.shape[1] == 1 else scores


@dataclass(eq=False, repr=False)
class AdaptiveRegressor(RegressorMixin, AdaptiveEstimator):
    """A linear regressor. Its other parameters are those of `AdaptiveClassifier`.

    With `scale`, the target is freed from its units too.

    Args:
        loss: `"squared_error"`, `"huber"`, `"quantile"`, or `"poisson"`, under which `coef_` and
            `intercept_` give the logarithm of the mean.
        quantile: the share of the targets that should lie below the prediction.
        huber_delta: the error, in the units of `y`, from which the Huber loss is linear. By
            default 1, or with `scale` a robust estimate of the deviation of `y`.

    Examples:
        >>> from adaprox.sklearn import AdaptiveRegressor
        >>> model = AdaptiveRegressor(random_state=0).fit([[x / 2] for x in range(99)], range(99))
        >>> print(model.coef_.round(1))
        [2.]
    """

    _parameter_constraints: ClassVar[dict[str, Any]] = {
        **AdaptiveEstimator._parameter_constraints,
        "loss": [StrOptions(set(REGRESSION_LOSSES))],
        "quantile": [Interval(Real, 0, 1, closed="neither")],
        "huber_delta": [Interval(Real, 0, None, closed="neither"), None],
    }
    loss: str = "squared_error"
    _: KW_ONLY
    quantile: float = 0.5
    huber_delta: float | None = None

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Choose what is `"auto"`, and then train on all the rows."""
        return self._fit(X, y, sample_weight, is_partial=False)

    def partial_fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """One pass over these rows, in their order."""
        return self._fit(X, y, sample_weight, is_partial=True)

    def _fit(self, x: Any, y: Any, sample_weight: Any, is_partial: bool) -> Self:
        goes_on = (self.warm_start or is_partial) and self.__sklearn_is_fitted__()
        x, y, weights = self._rows(x, y, sample_weight, reset=not goes_on)
        y = check_array(y, ensure_2d=False, dtype=float, input_name="y")
        self._train(x, y, weights, goes_on, is_partial)
        self.coef_ = self.coef_[0]
        return self

    def _labels(self, y: np.ndarray, scales: bool) -> Labels:
        units = label_units(REGRESSION_LOSSES[self.loss])
        return scaled_labels(y, units) if scales else Labels("regression")

    def _options(self, labels: Labels) -> Options:
        loss = REGRESSION_LOSSES[self.loss]
        return Options(loss, quantile=self.quantile, huber_delta=self.huber_delta)

    def predict(self, X: Any) -> np.ndarray:
        """For each row, a number in the units of `y`."""
        scores = self._scores(X)
        return np.exp(scores) if self.loss == "poisson" else scores

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self.loss == "poisson"
        return tags
