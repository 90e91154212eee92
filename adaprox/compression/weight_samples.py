"""Tells the small weights that belong to some kept units from those of another run.

A checksum would not do, since the small model may be trained or quantised before it is stored.
"""

from collections.abc import Mapping

import numpy as np

from adaprox.core.precision import PyTree
from adaprox.tracing.traced_model import named_arrays

SAMPLES_KEY = "adaprox.samples"  # (samples, places that stay, WIDTH)
WIDTH = 16
LEAST_COSINE = 0.5  # unrelated weights have about 0
STANDS_OUT = 10  # times the median change


def with_sample(kept: Mapping[str, np.ndarray], small: PyTree) -> dict[str, np.ndarray]:
    """Weights that are cut by units found earlier belong to them too."""
    new = _sample(kept, small)
    others = [x for x in kept.get(SAMPLES_KEY, ()) if x.shape == new.shape and (x != new).any()]
    return {**kept, SAMPLES_KEY: np.stack([*others, new])}


def require_sampled(kept: Mapping[str, np.ndarray], small: PyTree) -> None:
    if SAMPLES_KEY not in kept:
        return
    found = _sample(kept, small)
    if not any(x.shape == found.shape and _resembles(found, x) for x in kept[SAMPLES_KEY]):
        raise ValueError(
            "these weights are of another run than the kept units, so the statistics or constants "
            "that the model has for its units would go to the wrong ones. Load the `kept` that was "
            f"stored with them. If it is this one, and they have been trained anew, delete its "
            f"{SAMPLES_KEY!r}"
        )


def _sample(kept: Mapping[str, np.ndarray], small: PyTree) -> np.ndarray:
    """A row for each place along each axis of a matrix that was cut."""
    rows = [np.zeros((0, WIDTH), np.float32)]
    for name, x in named_arrays(small):
        for axis in (a for a in range(x.ndim) if x.ndim > 1 and f"{name}:{a}" in kept):
            places = np.moveaxis(np.asarray(x).real, axis, 0).reshape(x.shape[axis], -1)
            columns = np.linspace(0, places.shape[1], WIDTH, endpoint=False).astype(int)
            rows.append(places[:, columns].astype(np.float32))
    return np.concatenate(rows)


def _resembles(found: np.ndarray, stored: np.ndarray) -> bool:
    """Training moves all the rows a little. Another run from the same start swaps a few whole."""
    is_set = found.any(1) & stored.any(1)
    if not is_set.any():
        return True
    found, stored = found[is_set], stored[is_set]
    new, old, changes = (np.linalg.norm(x, axis=1) for x in (found, stored, found - stored))
    cosines = (found * stored).sum(1) / (new * old)
    stands_out = changes > max(STANDS_OUT * np.median(changes), np.median(old) / 2)
    return cosines.mean() >= LEAST_COSINE and not np.any(stands_out & (cosines < LEAST_COSINE))
