"""The names that scikit-learn keeps private. It has no public way to check parameters."""

from typing import Any

from sklearn.base import BaseEstimator
from sklearn.utils._param_validation import Interval, StrOptions, validate_parameter_constraints

__all__ = ["Interval", "StrOptions", "check_parameters"]


def check_parameters(estimator: BaseEstimator, constraints: dict[str, Any]) -> None:
    """Raises the error, with the wording, that scikit-learn's own estimators do."""
    values = estimator.get_params(deep=False)
    validate_parameter_constraints(constraints, values, caller_name=type(estimator).__name__)
