"""The library's formulas again, for the CPU kernel: a zero start, and a constant learning rate.

The library's own work on whole arrays in JAX. Property tests hold the two equal. Here `l1` and
`l2` are already multiplied by the learning rate.
"""

import math
from typing import Any

import numpy as np
from numba import float32

from adaprox.core.system.numba_cache import helper
from adaprox.linear.engines.vectors import where

MIRROR, DUAL, FTRL, PASSIVE_AGGRESSIVE, AROW = range(5)
CONSTANT, TIME, DIAGONAL = range(3)
HINGE, LOGISTIC, SQUARED, HUBER, QUANTILE, POISSON, MULTICLASS_HINGE, SOFTMAX = range(8)
LARGEST, LARGEST_SQUARE = np.float32(2.0**63), np.float32(2.0**126)  # as in core/precision.py


@helper
def slope(loss: int, parameter: Any, score: Any, y: Any) -> Any:
    if loss == HINGE:
        return -y if y * score < float32(1) else float32(0)
    if loss == LOGISTIC:
        return -y / (float32(1) + math.exp(y * score))
    if loss == POISSON:
        return math.exp(score) - y
    excess = score - y
    if loss == SQUARED or excess == 0:
        return excess
    if loss == QUANTILE:
        return float32(excess > 0) - parameter
    return math.copysign(parameter, excess) if abs(excess) > parameter else excess


@helper
def joint_slopes(loss: int, scores: Any, targets: Any, slopes: Any, lanes: range) -> Any:
    """For the lanes of one setting, which are its labels. It gives the hinge's value."""
    true, rival, top, total = 0, 0, float32(-np.inf), 0.0
    for label, lane in enumerate(lanes):
        slopes[lane], true = 0, lane if targets[label] > 0 else true
        if scores[lane] > top and (targets[label] < 0 or loss == SOFTMAX):
            rival, top = lane, scores[lane]
    shortfall = float32(1) - scores[true] + top
    if loss == SOFTMAX:
        for lane in lanes:
            slopes[lane] = math.exp(scores[lane] - top)
            total += slopes[lane]
        for lane in lanes:
            slopes[lane] = slopes[lane] / total - (lane == true)
    elif shortfall > 0:
        slopes[rival], slopes[true] = 1, -1
    return shortfall


@helper
def weight_of(rule: int, memory: Any, h: Any, l1: Any, l2: Any) -> Any:
    """The penalties are those that have come due: since a row was last read, or since the start."""
    if rule == MIRROR:
        reach = where(l1 > 0, l1 / h, 0)
        return memory - min(max(memory, 0 - reach), reach)
    curvature = h + l2
    return where(curvature == 0, 0, (min(max(memory, 0 - l1), l1) - memory) / curvature)


@helper
def squarable(g: Any) -> Any:
    return min(max(g, -LARGEST), LARGEST) + (g - g)  # an infinity gives NaN, and so is noticed


@helper
def memory_after(rule: int, memory: Any, weight: Any, step: Any, h: Any, grown: Any) -> Any:
    """`step` is the gradient times the learning rate. The metric has `grown` from `h`."""
    if rule == DUAL:
        return memory + step
    if rule == FTRL:
        return memory + (step - (grown - h) * weight)
    return weight - where(grown == 0, 0, step / grown)


@helper
def implicit_step(rule: int, loss: int, value: Any, gain: Any, rate: Any) -> tuple[Any, Any]:
    """The multiple of `−Σg` that is the step, and AROW's new curvature as a multiple of `g gᵀ`.

    `gain` is `gᵀΣg`. AROW's `rate` is the inverse of its regularization.
    """
    if not value > 0:
        return 0.0, 0.0
    if loss == SQUARED:
        return rate * 2 * value / (2 * value + rate * gain), rate / (2 * value)
    return rate * value / (1 + rate * gain if rule == AROW else max(value, rate * gain)), rate


@helper
def variance_after(variance: Any, g: Any, gain: Any, bend: Any) -> Any:
    others = max(gain - g * g * variance, 0)
    return where(g == 0, variance, variance * ((1 + bend * others) / (1 + bend * gain)))
