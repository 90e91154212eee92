"""Notices the `coef_` and `intercept_` that a user has assigned, or changed in place."""

import zlib
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils import check_array


def checksum(estimator: Any) -> int:
    total = 0
    for name in ("coef_", "intercept_"):
        total = zlib.crc32(np.ascontiguousarray(_dense(estimator, name).T).data, total)
    return total


def assigned_weights(estimator: Any, outputs: int, width: int) -> tuple[np.ndarray, np.ndarray]:
    """With a row for each output. One of the two that is absent counts as zeros."""

    def checked(name: str, *shape: int) -> np.ndarray:
        if getattr(estimator, name, None) is None:
            return np.zeros(shape)
        given = _dense(estimator, name)
        if given.shape != shape and (outputs, *given.shape) != (1, *shape[1:]):
            raise ValueError(f"{name} must have the shape {shape}, and has {given.shape}")
        return check_array(given.reshape(shape), ensure_2d=False, input_name=name)

    coefficients, intercepts = checked("coef_", outputs, width), checked("intercept_", outputs)
    if intercepts.any() and not estimator.fit_intercept:
        raise ValueError("intercept_ must be 0, since fit_intercept is False")
    return coefficients, intercepts


def _dense(estimator: Any, name: str) -> np.ndarray:
    given = getattr(estimator, name, None)
    return np.asarray(given.toarray() if sparse.issparse(given) else given, float)  # type: ignore[union-attr]
