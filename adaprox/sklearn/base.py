"""What the classifier and the regressor share: their parameters, and the two ways to fit."""

import itertools
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import Tags, check_array, check_consistent_length, check_random_state
from sklearn.utils.extmath import safe_sparse_dot
from sklearn.utils.validation import check_is_fitted, check_non_negative, validate_data

from adaprox.data import Labels
from adaprox.data.features.scaling import MatrixMoments, Scaling
from adaprox.linear import default_plan as plan
from adaprox.linear.engines.engine import Weights
from adaprox.linear.problem import Options, Problem
from adaprox.runner.settings import Setting
from adaprox.sklearn.assigned_weights import assigned_weights, checksum
from adaprox.sklearn.learning import Candidate, Learning, Units, best_of
from adaprox.sklearn.private_api import Interval, StrOptions, check_parameters

AUTO = StrOptions({"auto"})
FEATURES: dict[str, Any] = {"accept_sparse": "csr", "dtype": [np.float64, np.float32]}
WEIGHTS_IN_CACHE, SLOWING = 2**17, 4


@dataclass(kw_only=True, eq=False, repr=False)
class AdaptiveEstimator(BaseEstimator, ABC):
    _parameter_constraints: ClassVar[dict[str, Any]] = {
        "algorithm": [StrOptions({"ftrl_proximal", "adagrad_da", "adagrad", "rda", "ogd"})],
        "penalty": [StrOptions({"l2", "l1", "elasticnet"}), None],
        "alpha": [AUTO, Interval(Real, 0, None, closed="left")],
        "l1_ratio": [Interval(Real, 0, 1, closed="both")],
        "learning_rate": [AUTO, Interval(Real, 0, None, closed="neither")],
        "max_iter": [AUTO, Interval(Integral, 1, None, closed="left")],
        "scale": [AUTO, "boolean"],
        "fit_intercept": ["boolean"],
        "shuffle": ["boolean"],
        "warm_start": ["boolean"],
        "random_state": ["random_state"],
    }
    algorithm: str = "ftrl_proximal"
    penalty: str | None = "l2"
    alpha: float | str = "auto"
    l1_ratio: float = 0.15
    learning_rate: float | str = "auto"
    max_iter: int | str = "auto"
    scale: bool | str = "auto"
    fit_intercept: bool = True
    shuffle: bool = True
    warm_start: bool = False
    random_state: Any = None

    @abstractmethod
    def _options(self, labels: Labels) -> Options:
        """Those that say what the loss is."""

    @abstractmethod
    def _labels(self, y: np.ndarray, scales: bool) -> Labels: ...

    def _rows(self, x: Any, y: Any, weights: Any, reset: bool) -> tuple[Any, Any, np.ndarray]:
        check_parameters(self, self._parameter_constraints)
        x, y = validate_data(self, x, y, reset=reset, **FEATURES)
        if weights is None or isinstance(weights, Real):
            weights = np.full(len(y), 1 if weights is None else weights)
        weights = check_array(weights, ensure_2d=False, dtype=float, input_name="sample_weight")
        if weights.ndim != 1:
            raise ValueError("sample_weight must have one number for each row")
        check_consistent_length(y, weights)
        check_non_negative(weights, "sample_weight")
        return x, y, weights

    def _train(self, x: Any, y: Any, weights: np.ndarray, goes_on: bool, is_partial: bool) -> Self:
        if not weights.any():
            raise ValueError("every row's weight is zero")
        if not weights.all():
            x, y, weights = (each[weights > 0] for each in (x, y, weights))
        units = self._learning.units.settled_on(x) if goes_on else self._units(x, y, weights)
        shuffle = self.shuffle and not is_partial
        options = self._options(units.labels)._replace(bias=self.fit_intercept, shuffle=shuffle)
        problem = units.problem(options, x, y, weights)
        seed, passes = int(check_random_state(self.random_state).randint(2**31 - 1)), 1
        if not is_partial:
            passes = _passes_for(problem) if self.max_iter == "auto" else int(self.max_iter)
            problem = replace(
                problem, options=options._replace(average_passes=plan.averaged_passes(passes))
            )

        start = self._start(units, problem, goes_on) if is_partial or self.warm_start else None
        if goes_on:
            learning = replace(
                self._learning, units=units, settings=self._updated_settings(options)
            )
        elif is_partial:
            learning = Learning(units, self._grid(plan.STREAM_ROWS))
        else:
            learning = Learning(units, [best_of(self._grid(problem.rows), problem, passes, seed)])
        learning, model = learning.advanced(problem, seed, passes, start)
        self._learning: Learning = learning
        self._form = self._form_of(learning.settings[0], options)
        self.coef_, self.intercept_ = units.coefficients(
            model, learning.leader, options.loss == "poisson"
        )
        chosen = learning.settings[learning.leader].axes
        self.learning_rate_, self.alpha_ = chosen["learning_rate"], chosen["alpha"]
        self.n_iter_, self._checksum = passes, checksum(self)
        return self

    def _start(self, units: Units, problem: Problem, goes_on: bool) -> Weights | None:
        """The weights to go on from, if they are not those that training left."""
        if goes_on and checksum(self) == self._checksum:
            return None
        if all(getattr(self, name, None) is None for name in ("coef_", "intercept_")):
            return None
        given = assigned_weights(self, problem.outputs, problem.width)
        if not goes_on and self.algorithm in ("adagrad_da", "rda") and any(map(np.any, given)):
            raise ValueError(
                f"{self.algorithm} starts from 0, and would forget the coef_ that is assigned; "
                'use algorithm="ftrl_proximal"'
            )
        return units.weights(*given, problem.options.loss == "poisson")

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_learning" in state and "_checksum" not in state:  # as adaprox 0.2 stored it
            self._checksum = checksum(self)

    def _units(self, x: Any, y: np.ndarray, weights: np.ndarray) -> Units:
        is_tuned = "auto" in (self.learning_rate, self.alpha if self.penalty else 0)
        scales = is_tuned if self.scale == "auto" else bool(self.scale)
        moments = MatrixMoments().add(x) if scales else MatrixMoments(1)
        labels = self._labels(y, scales)
        if not self.fit_intercept:  # nothing could take up a shift
            unit = 1.0 if self._options(labels).loss == "poisson" else labels.scale
            labels = replace(labels, offset=0.0, scale=unit)
        columns = Scaling.fit(moments, self.fit_intercept)
        if not scales:
            return Units(columns, labels, 1.0)
        is_idle = np.ones(x.shape[1], bool)
        _, deviations = moments.nonzeros[columns.columns].summary(moments.rows)
        is_idle[columns.columns] = (deviations == 0) & (columns.offsets != 0)
        return Units(columns, labels, weights.mean(), is_idle)

    def _grid(self, rows: int) -> list[Setting]:
        ratio = {"l1": 1.0, "elasticnet": self.l1_ratio}.get(self.penalty or "", 0.0)
        alpha, rate = self.alpha if self.penalty else 0.0, self.learning_rate
        rates = map(float, plan.learning_rates(False) if rate == "auto" else [rate])
        alphas = plan.strengths(rows, False) if alpha == "auto" else [float(alpha)]
        points = ((("learning_rate", r), ("alpha", a)) for r, a in itertools.product(rates, alphas))
        return [Candidate(self.algorithm, self.algorithm, point, ratio) for point in points]

    def _form_of(self, setting: Setting, options: Options) -> tuple[Any, ...]:
        """What a state's layout and meaning depend on."""
        return setting.name, tuple(setting.numbers), options.loss, options.bias

    def _updated_settings(self, options: Options) -> list[Setting]:
        """The earlier ones, with any number that `set_params` has given since."""
        fresh = self._grid(1)[0]
        given = {k: x for k, x in fresh.axes.items() if getattr(self, k) != "auto" or not x}
        settings = [fresh.changed(each.axes | given) for each in self._learning.settings]
        if self._form_of(settings[0], options) != self._form:
            raise ValueError(
                "training cannot go on with another algorithm, loss, kind of penalty or "
                "fit_intercept; clone the estimator, or fit it with warm_start=False"
            )
        return settings

    def _scores(self, x: Any) -> np.ndarray:
        check_is_fitted(self)
        x = validate_data(self, x, reset=False, **FEATURES)
        return safe_sparse_dot(x, self.coef_.T, dense_output=True) + self.intercept_

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_learning")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


def _passes_for(problem: Problem) -> int:
    """A sweep over a table that the cache cannot hold is slow, and keeps its folds instead."""
    passes = plan.passes_for(problem.rows, work := plan.work_of(problem))
    if problem.width * problem.outputs <= WEIGHTS_IN_CACHE:
        return passes
    affordable = int(plan.WORK_OF_THE_FOLDS / (SLOWING * plan.FOLDS * work))
    return min(passes, max(affordable, plan.FEW_PASSES))
