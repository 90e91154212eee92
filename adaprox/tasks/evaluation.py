"""The metrics of trained weights, on every row of each split."""

import jax
import jax.numpy as jnp
import numpy as np

from adaprox.core.precision import PyTree
from adaprox.core.storage import Arrays
from adaprox.tasks.named_arrays import Named
from adaprox.tasks.objective import Objective
from adaprox.tasks.splits import Split


class Evaluator:
    """Lanes take turns, so that one compiled program serves every group of every algorithm."""

    def __init__(self, objective: Objective, splits: dict[str, Split], batch_size: int) -> None:
        self.objective, self.splits, self.batch_size = objective, splits, batch_size
        self._metrics = jax.jit(self._batch_metrics)
        arrays, _, key = objective.example
        for split in splits.values():
            found = objective.metrics.eval_shape(arrays, split.take(slice(batch_size)), key)
        self.metric_names = [name for name in found if name != "loss"]

    def __call__(self, trained: list[Named]) -> tuple[Arrays, np.ndarray]:
        """Each setting's metrics, and whether it is finite."""
        models = jax.device_put(trained)
        means = {name: self._means(models, split) for name, split in self.splits.items()}
        metrics = {f"{split}_loss": means[split]["loss"] for split in means}
        for metric in self.metric_names:
            metrics |= {f"{s}_{metric}": means[s][metric] for s in means if s != "train"}

        weights = [[setting[name] for name in self.objective.trained] for setting in trained]
        nonzeros = np.array([sum(map(np.count_nonzero, leaves)) for leaves in weights])
        metrics["nonzero_fraction"] = nonzeros / sum(x.size for x in weights[0])
        finite = [all(np.isfinite(x).all() for x in leaves) for leaves in weights]
        return metrics, np.isfinite(metrics["train_loss"] + metrics["validation_loss"]) & finite

    def _means(self, models: list[Named], split: Split) -> Arrays:
        starts = np.arange(0, split.rows, self.batch_size)
        found = []
        for start in starts:
            batch = split.take(slice(start, start + self.batch_size))
            batch = jax.device_put(batch) if len(models) > 1 else batch
            found.append([np.asarray(self._metrics(model, batch, start)) for model in models])
        means = np.average(np.array(found, float), 0, np.diff(starts, append=split.rows))
        return dict(zip(["loss", *self.metric_names], means.T, strict=True))

    def _batch_metrics(self, model: Named, batch: PyTree, start: jax.Array) -> jax.Array:
        found = self.objective.metrics(model, batch, jax.random.fold_in(jax.random.key(0), start))
        return jnp.stack([found[name].astype(float) for name in ["loss", *self.metric_names]])
