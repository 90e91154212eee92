"""Extends a grid where its best lies on an edge, as far as each key's range allows."""

import math

import numpy as np

from adaprox.core.scoring import Scoring
from adaprox.runner.results import Trial, by_setting, merit, select
from adaprox.runner.settings import Setting

WORTH_WIDENING = 1e-3  # the share by which an edge must beat the value beside it
# These may be any positive number. Of the others, such as shares and decays, none crosses 1.
SCALES = {
    *("learning_rate", "alpha", "regularization", "weight_decay", "clip_norm"),
    *("radius", "l1_ball", "l2_ball", "sphere", "spectral_ball", "scale"),
    *("curvature", "gradient_bound"),
    *("delta", "eps", "eps_root", "initial_accumulator_value", "tolerance"),
}
_FLOAT32 = np.finfo(np.float32)


def beyond_edges(trials: list[Trial], scoring: Scoring) -> list[Setting]:
    """One more step along each axis on whose edge an algorithm's best setting lies."""
    merits = {setting: merit(seeds, scoring) for setting, seeds in by_setting(trials).items()}
    chosen, moved = select(trials, scoring, None), []
    for best in (setting for setting in merits if setting in chosen):
        peers = [s for s in merits if (s.algorithm, s.family) == (best.algorithm, best.family)]
        for key, edge in best.axes.items():
            values = sorted({peer.axes[key] for peer in peers})
            if len(values) < 2 or edge not in (values[0], values[-1]):
                continue
            inner = values[1] if edge == values[0] else values[-2]
            rival = min(merits[peer] for peer in peers if peer.axes[key] == inner)
            value = beyond(key, inner, edge)
            if value and rival - merits[best] > WORTH_WIDENING * abs(merits[best]):
                moved += [peer.changed({key: value}) for peer in peers if peer.axes[key] == edge]
    return [setting for setting in dict.fromkeys(moved) if setting not in merits]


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
