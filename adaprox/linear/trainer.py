"""An engine, with its scores turned into errors and its weights into metrics."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from adaprox.algorithms.by_name.family import Numbers, setting_count
from adaprox.core.storage import Arrays
from adaprox.data import Examples
from adaprox.linear.continuation import Earlier, state_arrays
from adaprox.linear.engines.engine import Engine, Weights
from adaprox.linear.engines.feed import Chunk
from adaprox.linear.evaluation import Metrics, errors, evaluate, log_losses
from adaprox.linear.problem import Problem

HeldOut = dict[str, tuple[Examples, int | None]]  # by the split's name, its rows and their topic


class Averaging(NamedTuple):
    inner: Any
    weights: np.ndarray  # sums over the passes that count
    bias: np.ndarray
    passes: np.ndarray


class Trained(NamedTuple):
    model: Weights
    state: Any  # the engine's


class LinearTrainer:
    """It meets `adaprox.runner.protocol.Trainer`, which documents its members."""

    def __init__(
        self,
        problem: Problem,
        engine: Engine,
        held_out: Callable[[int | None], HeldOut],
        online_metric: str,
        earlier: Earlier | None,
        decomposes: bool,
    ) -> None:
        self.decomposes, self.runs_in_jax = decomposes, engine.runs_in_jax
        self.problem, self.engine, self.held_out, self.earlier = problem, engine, held_out, earlier
        self.errors = log_losses if online_metric == "online_log_loss" else errors
        sums = 4 * problem.width * problem.outputs * bool(problem.options.average_passes)
        self.description = engine.description
        self.bytes_per_setting = engine.bytes_per_setting + sums

    def start(self, numbers: Numbers, seed: int, part: int | None) -> Any:
        engine = self.engine
        state = self.earlier.start(engine, numbers, part) if self.earlier else engine.start(numbers)
        return self.going_on(state, numbers)

    def going_on(self, state: Any, numbers: Numbers) -> Any:
        """From a state of the engine."""
        problem = self.problem
        if not problem.options.average_passes:
            return state
        shape = problem.width, problem.outputs, setting_count(numbers)
        return Averaging(state, *(np.zeros(x, np.float32) for x in (shape, shape[1:], ())))

    def advance(self, state: Any, numbers: Numbers, chunk: Chunk) -> tuple[Any, np.ndarray]:
        if isinstance(state, Averaging):
            inner, made = self.advance(state.inner, numbers, chunk)
            if chunk.is_averaged:
                for total, term in zip(
                    state[1:], (*self.engine.finish(inner, numbers)[:2], 1), strict=True
                ):
                    total += term
            return state._replace(inner=inner), made
        state, scores = self.engine.advance(state, numbers, chunk)
        made = self.errors(self.problem, scores, chunk.targets)
        if chunk.weights is not None:
            made = made * (chunk.weights / self.problem.mean_weight)[:, None]
        finite = np.isfinite(scores.sum(axis=(0, 1), dtype=float))
        return state, made if finite.all() else np.where(finite, made, np.nan)

    def finish(self, state: Any, numbers: Numbers, part: int | None) -> Trained:
        model, inner = self._as_trained(state, numbers)
        if self.earlier and self.earlier.blends:
            model = self.earlier.blended(model, self.problem, part)
        return Trained(model, inner)

    def _as_trained(self, state: Any, numbers: Numbers) -> Trained:
        if not isinstance(state, Averaging):
            return Trained(self.engine.finish(state, numbers), state)
        means = (np.divide(total, state.passes, out=total) for total in (state.weights, state.bias))
        return Trained(Weights(*means), state.inner)

    def assess(self, trained: Trained, part: int | None) -> tuple[Metrics, np.ndarray]:
        model = trained.model
        metrics: Metrics = {}
        for split, (examples, topic) in self.held_out(part).items():
            found = evaluate(self.problem, model, examples, topic)
            metrics |= {f"{split}_{name}": values for name, values in found.items()}
        used = model.weights != 0
        metrics["nonzero_fraction"] = _sums_by_setting(used, np.int32) / used[..., 0].size
        if self.problem.outputs > 1:
            metrics["nonzero_features"] = _sums_by_setting(used.any(axis=1), np.int32) / len(used)
        if model.residual is not None:
            metrics["solver_residual"] = model.residual
        total = _sums_by_setting(model.weights, float) + model.bias.sum(axis=0)
        return metrics, np.isfinite(total)

    def keep(self, trained: Trained, setting: int) -> Arrays:
        weights = trained.model.weights[..., setting].ravel()
        positions = np.flatnonzero(weights)
        return {
            "positions": positions,
            "weights": weights[positions],
            "bias": trained.model.bias[:, setting],
            **state_arrays(self.engine, trained.state, setting),
        }


def _sums_by_setting(values: np.ndarray, dtype: type) -> np.ndarray:
    """Over all axes but the last. `sum` is slower where that one is short."""
    return np.einsum("ik->k", values.reshape(-1, values.shape[-1]), dtype=dtype)
