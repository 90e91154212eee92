"""scikit-learn estimators on the engines and defaults of the `adaprox` command."""

from adaprox.sklearn.estimators import AdaptiveClassifier, AdaptiveRegressor

__all__ = ["AdaptiveClassifier", "AdaptiveRegressor"]
