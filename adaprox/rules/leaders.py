"""Dual averaging and FTRL-Proximal: minimise over all the rounds so far."""

import jax
import optax

from adaprox.core.first_step import if_first
from adaprox.core.handoff import Measured
from adaprox.core.metric import Metric
from adaprox.core.precision import PyTree
from adaprox.rules.rule import GradientSum, Leader


class DualAveraging(Leader):
    """`v_t = x_1 − H_t⁻¹ Σ η_s g_s`."""

    def start(self, params: PyTree) -> GradientSum:
        return GradientSum(params, optax.tree.zeros_like(params))

    def started(self, memory: GradientSum, params: PyTree, is_first: jax.Array) -> GradientSum:
        return memory._replace(start=if_first(is_first, lambda: params, memory.start))

    def remember(
        self, memory: GradientSum, pull: PyTree, measured: Measured, params: PyTree
    ) -> GradientSum:
        return GradientSum(memory.start, optax.tree.add(memory.gradient_sum, pull))

    def point(self, memory: GradientSum, metric: Metric) -> PyTree:
        return optax.tree.sub(memory.start, metric.solve(memory.gradient_sum))


class FtrlProximal(Leader):
    """`H_t v_t = H_{t−1} v_{t−1} + (H_t − H_{t−1}) x_t − η_t g_t`.

    The memory is `v`, not the usual `z = −Hv`: it keeps `x_1` where the metric is 0, and a
    weight with no gradient keeps every bit.
    """

    def start(self, params: PyTree) -> PyTree:
        return params

    def remember(self, memory: PyTree, pull: PyTree, measured: Measured, params: PyTree) -> PyTree:
        metric, gap = measured.metric_for_state, optax.tree.sub(params, memory)
        recentring = optax.tree.sub(metric.apply(gap), measured.previous_metric.apply(gap))
        return optax.tree.add(memory, metric.solve(optax.tree.sub(recentring, pull)))

    def point(self, memory: PyTree, metric: Metric) -> PyTree:
        return memory
