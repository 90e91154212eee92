"""How good scores are. Scores are (rows, outputs, settings), and a metric has a value for each."""

import numpy as np
import scipy  # it loads `special` at the first use, which a plain prediction never makes

from adaprox.data import Examples
from adaprox.data.spelling import parse_number
from adaprox.linear.engines.engine import Weights
from adaprox.linear.problem import Problem, spread_of

Metrics = dict[str, np.ndarray]

_MEASURES = {
    "error": "error",
    "rmse": "RMSE",
    "r2": "R²",
    "log_loss": "log-loss",
    "auc": "AUC",
    "ndcg": "NDCG@10",
    "average_precision": "AP",
    "precision_at_10": "P@10",
}
_ERROR_NAMES = {
    "squared": "squared error",
    "huber": "Huber loss",
    "quantile": "pinball loss",
    "poisson": "Poisson deviance",
}
MAX_LABELS_LISTED = 50
PRECISION_RANKS = (1, 3, 5, 10)
NDCG_RANK = 10
NEGATIVES_PER_POSITIVE = 10
MAX_SCORES = 2**26


def measures(loss: str) -> dict[str, str]:
    """What users read for each metric's name."""
    return _MEASURES | {"error": _ERROR_NAMES.get(loss, "error")}


def errors(problem: Problem, scores: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Each example's error, (rows, settings): a mistake, the share of its labels, or a loss."""
    kind, wanted = problem.data.labels.kind, targets[..., None]
    if kind == "regression" and not problem.is_ranking:
        return _number_errors(problem, scores[:, 0].astype(float), targets)
    if kind == "multilabel" or problem.outputs == 1:
        wrong = (scores > 0) != (wanted > 0)
        return wrong[:, 0] if problem.outputs == 1 else wrong.mean(axis=1)
    return scores.argmax(axis=1) != wanted.argmax(axis=1)


def _number_errors(problem: Problem, scores: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """In the label's units."""
    unit, parameter, excess = problem.data.labels.scale, problem.loss_parameter, scores - targets
    match problem.options.loss:
        case "huber":
            return scipy.special.huber(parameter, excess) * unit**2
        case "quantile":
            return ((excess > 0) - parameter) * excess * unit
        case "poisson":
            return 2 * scipy.special.kl_div(targets, np.exp(scores)) * unit
    return np.square(excess) * unit**2


def log_losses(problem: Problem, scores: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Each example's log-loss, (rows, settings); for multilabel data, the mean over its labels."""
    loss = problem.options.loss
    if problem.outputs > 1 and problem.data.labels.kind != "multilabel":
        return -log_probabilities(loss, scores, exclusive=True)[targets > 0]
    logs = log_probabilities(loss, targets[..., None] * scores, exclusive=False)
    return -logs.mean(axis=1, dtype=float)


def evaluate(problem: Problem, model: Weights, examples: Examples, topic: int | None) -> Metrics:
    width, outputs, settings = model.weights.shape
    at_once, parts = max(MAX_SCORES // (len(examples) * outputs), 1), []
    for first in range(0, settings, at_once):
        some = slice(first, first + at_once)
        scores = examples.features @ model.weights[..., some].reshape(width, -1)
        scores = scores.reshape(len(examples), outputs, -1) + model.bias[:, some]
        parts.append(metrics_of(problem, scores, examples, topic))
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def metrics_of(
    problem: Problem, scores: np.ndarray, examples: Examples, topic: int | None
) -> Metrics:
    """The examples' weights count in all but a ranker's metrics."""
    if problem.is_ranking:
        return _ranking_metrics(problem, scores[:, 0], examples, topic)
    labels, targets, weights = (
        problem.data.labels,
        problem.signed(examples.targets),
        examples.weights,
    )

    def mean(values: np.ndarray) -> np.ndarray:
        return (
            values.mean(axis=0, dtype=float)
            if weights is None
            else np.average(values, 0, weights.astype(float))
        )

    metrics = {"error": mean(errors(problem, scores, targets))}
    if labels.kind == "regression":
        variance = spread_of(examples, labels).variance * labels.scale**2
        means = np.exp(scores[:, 0]) if problem.options.loss == "poisson" else scores[:, 0]
        squared = mean(np.square(means - targets, dtype=float)) * labels.scale**2
        metrics |= {"rmse": np.sqrt(squared), "r2": 1 - squared / (variance or np.nan)}
    if problem.options.loss in ("logistic", "softmax"):
        metrics["log_loss"] = mean(log_losses(problem, scores, targets))
    if labels.kind in ("binary", "multilabel"):
        exclusive = problem.outputs > 1 and labels.kind == "binary"
        margins = scores[:, 1:] - scores[:, :1] if exclusive else scores
        counts = np.ones(len(examples), bool) if weights is None else weights > 0
        areas = [
            _ordered_share(
                margins[p, i], margins[~p, i], *() if weights is None else (weights[p], weights[~p])
            )
            for i, p in enumerate((targets[:, -margins.shape[1] :] > 0).T)
            if p[counts].any() and not p[counts].all()
        ]
        if areas:
            metrics["auc"] = np.mean(areas, axis=0)
    if labels.kind == "multilabel" and len(labels.names) <= MAX_LABELS_LISTED:
        each = mean((scores > 0) != (targets[..., None] > 0))
        metrics |= {f"error[{name}]": row for name, row in zip(labels.names, each, strict=True)}
    return metrics


def log_probabilities(loss: str, scores: np.ndarray, exclusive: bool) -> np.ndarray:
    """Of each label, along axis 1. One-against-rest classes are scaled to sum to 1."""
    logs = scores if loss == "softmax" else scipy.special.log_expit(scores)
    return scipy.special.log_softmax(logs, axis=1) if exclusive else logs


def _ordered_share(better: np.ndarray, worse: np.ndarray, *weights: np.ndarray) -> np.ndarray:
    """For each column, the share of pairs in the right order, with ties as half: the AUC."""
    shares = []
    for high, low in zip(better.T.copy(), worse.T.copy(), strict=True):
        if weights:
            below, ours = np.append(0, weights[1][low.argsort()].cumsum(dtype=float)), weights[0]
        else:
            below, ours, high = np.arange(len(low) + 1), None, np.sort(high)
        low.sort()
        beaten = (
            below[np.searchsorted(low, high, "left")] + below[np.searchsorted(low, high, "right")]
        )
        shares.append(np.average(beaten, weights=ours) / (2 * below[-1]))
    return np.array(shares)


def _ranking_metrics(
    problem: Problem, scores: np.ndarray, examples: Examples, topic: int | None
) -> Metrics:
    """Means over the queries. With no queries, one list of the relevant and of sampled others."""
    grades, rng = problem.relevance(examples, topic), np.random.default_rng(0)
    relevant = grades > grades.min()
    if examples.queries is None:
        others = rng.permutation(np.flatnonzero(~relevant))[
            : NEGATIVES_PER_POSITIVE * relevant.sum()
        ]
        lists = [np.concatenate([np.flatnonzero(relevant), others])]
    else:
        order = np.argsort(examples.queries, kind="stable")
        lists = np.split(order, np.flatnonzero(np.diff(examples.queries[order])) + 1)
    # Shuffled, so that tied scores gain nothing from the order of the file.
    lists = [rng.permutation(rows) for rows in lists if len(np.unique(grades[rows])) > 1]
    gains = _gains(problem, grades, topic)
    each = [_list_metrics(scores[rows], gains[rows], relevant[rows]) for rows in lists]
    metrics = {name: np.mean([f[name] for f in each], axis=0) for name in each[0]} if each else {}
    return metrics or {"error": np.full(scores.shape[1], np.nan)}


def _gains(problem: Problem, grades: np.ndarray, topic: int | None) -> np.ndarray:
    """The grades as the file gave them, raised so that none is negative."""
    labels = problem.data.labels
    values = [parse_number(name) for name in labels.names]
    if topic is None and values and None not in values:
        grades = np.array(values)[grades.astype(int)]
    gains = grades.astype(float) * labels.scale + labels.offset
    return gains - min(gains.min(), 0)


def _list_metrics(scores: np.ndarray, grades: np.ndarray, relevant: np.ndarray) -> Metrics:
    splits = [(scores[grades == g], scores[grades < g]) for g in np.unique(grades)[1:]]
    pairs = [len(better) * len(worse) for better, worse in splits]
    ordered = np.average([_ordered_share(*split) for split in splits], axis=0, weights=pairs)
    order = np.argsort(-scores, axis=0, kind="stable")
    hits, discounts = relevant[order], 1 / np.log2(2 + np.arange(min(len(order), NDCG_RANK)))
    ideal = discounts @ np.sort(grades)[::-1][:NDCG_RANK]
    precision = hits.cumsum(axis=0) / np.arange(1, len(hits) + 1)[:, None]
    return {
        "error": 1 - ordered,
        "average_precision": (precision * hits).sum(axis=0) / relevant.sum(),
        **{f"precision_at_{k}": hits[:k].sum(axis=0) / k for k in PRECISION_RANKS},
        "ndcg": discounts @ grades[order[:NDCG_RANK]] / ideal,
    }
