"""The value that lies one step beyond the edge of a grid, and is still within its key's range."""

import math

import numpy as np

# These may be any positive number. Of the others, such as shares and decays, none crosses 1.
SCALES = {
    *("learning_rate", "alpha", "regularization", "weight_decay", "clip_norm"),
    *(
        "radius",
        "l1_ball",
        "l2_ball",
        "sphere",
        "spectral_ball",
        "scale",
        "curvature",
        "gradient_bound",
    ),
    *("delta", "eps", "eps_root", "initial_accumulator_value", "tolerance"),
}
_FLOAT32 = np.finfo(np.float32)


def beyond(key: str, inner: float, edge: float) -> float | None:
    """By the same ratio again, or near 1 by the same ratio of odds. None if there is no room."""
    name = key.rpartition(".")[2]
    if edge * inner <= 0 or key.startswith("constraint.box"):
        return None
    value = _rounded(edge * edge / inner)
    if name not in SCALES and not key.startswith("penalty."):
        if 0 < inner < edge < 1 <= value:
            odds = (edge / (1 - edge)) ** 2 * (1 - inner) / inner
            rest = _rounded(1 / (1 + odds))
            value = round(1 - rest, 2 - math.floor(math.log10(rest)))
        elif name == "ramp" and edge > 1:  # a number of steps
            value = float(round(value))
        if (value - 1) * (edge - 1) <= 0 or abs(value - 1) < float(_FLOAT32.eps):
            return None
    return value if float(_FLOAT32.tiny) <= abs(value) <= float(_FLOAT32.max) else None


def _rounded(value: float) -> float:
    return float(f"{value:.3g}")
