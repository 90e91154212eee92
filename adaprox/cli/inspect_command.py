"""`adaprox inspect`: a model's largest weights, by the names of their features."""

import argparse

import numpy as np

from adaprox.core.errors import InputError
from adaprox.core.system.console_text import printable
from adaprox.linear.model import LinearModel, load_model


def execute(options: argparse.Namespace) -> None:
    if options.top < 1:
        raise InputError(f"--top must be at least 1, got {options.top}")
    model = load_model(options.run_dir)
    setting = " ".join(f"{key}={value}" for key, value in model.setting.items())
    total = f"{model.weights.nnz:,} of {np.prod(model.weights.shape):,}"
    print(printable(f"loss={model.loss} {setting}; {total} weights are not 0"))
    weights, scale, offset = model.weights.tocsc(), model.labels.scale, model.labels.offset
    if model.loss == "poisson":  # its weights add to the logarithm of the mean
        scale, offset = 1, np.log(scale)
    for output, title in enumerate(_titles(model)):
        span = slice(*weights.indptr[output : output + 2])
        values, features = weights.data[span] * scale, weights.indices[span]
        bias = model.bias[output] * scale + offset
        print(f"\n{printable(title)}, from a bias of {bias:.4g}:")
        for i in np.argsort(-abs(values), kind="stable")[: options.top]:
            print(f"{values[i]:>+12.4g}  {printable(model.encoder.feature_name(int(features[i])))}")


def _titles(model: LinearModel) -> list[str]:
    names = model.labels.names
    if len(model.bias) > 1:
        return [f"Towards {name}" for name in names]
    is_binary = model.labels.kind == "binary" and model.loss != "ranking_hinge"
    return [
        f"Towards {names[1]}, and away from {names[0]}" if is_binary else "Towards a higher value"
    ]
