"""The best model that looks at no feature. A model is worth only what it gains on this one."""

import numpy as np
from scipy import special

from adaprox.data import Examples
from adaprox.linear.evaluation import errors, metrics_of
from adaprox.linear.problem import Problem

RAREST = 1e-7  # the share of a label that training lacks


def constant_scores(problem: Problem) -> np.ndarray:
    if problem.is_ranking:
        return np.zeros(1)
    means = problem.spread.means[-problem.outputs :]
    if problem.options.loss in ("huber", "quantile"):
        return _least_error(problem)
    if problem.data.labels.kind == "regression":
        return np.log(means.clip(RAREST)) if problem.options.loss == "poisson" else means
    shares = means.clip(RAREST, 1 - RAREST)
    return np.log(shares) if problem.options.loss == "softmax" else special.logit(shares)


def _least_error(problem: Problem) -> np.ndarray:
    rows = problem.sample

    def error(score: float) -> float:
        made = errors(problem, np.full((len(rows), 1, 1), score), rows.targets[:, None])
        return float(np.average(made[:, 0], weights=rows.weights))

    from scipy import optimize  # slow to import

    bounds = float(rows.targets.min()), float(rows.targets.max())
    return np.array([optimize.minimize_scalar(error, bounds=bounds).x])


def constant_metrics(
    problem: Problem, scores: np.ndarray, examples: Examples, topic: int | None
) -> dict[str, float]:
    repeated = np.broadcast_to(scores[:, None], (len(examples), len(scores), 1))
    return {name: float(x[0]) for name, x in metrics_of(problem, repeated, examples, topic).items()}


def training_metrics(problem: Problem) -> dict[str, float]:
    """Its error and log-loss on the training rows, which need not be in memory."""
    (shares, variance), labels = problem.spread, problem.data.labels
    if problem.options.loss in ("huber", "quantile", "poisson"):
        found = constant_metrics(problem, constant_scores(problem), problem.sample, None)
        return {"error": found["error"]}
    if problem.is_ranking or labels.kind == "regression":
        return {"error": 0.5 if problem.is_ranking else variance * labels.scale**2}
    if labels.kind == "multilabel":
        entropies = special.entr(shares) + special.entr(1 - shares)
        return {"error": np.minimum(shares, 1 - shares).mean(), "log_loss": entropies.mean()}
    return {"error": 1 - shares.max(), "log_loss": special.entr(shares).sum()}
