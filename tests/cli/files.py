"""Small generated files with a known signal."""

from pathlib import Path

import numpy as np
import pandas as pd


def save(name, lines):
    Path(name).write_text("\n".join(lines) + "\n", encoding="utf-8")


def houses(rows=400, seed=0):
    rng = np.random.default_rng(seed)
    area, town = rng.uniform(40, 200, rows).round(1), rng.choice(["east", "west", "north"], rows)
    price = 1000 * (2 * area + 50 * (town == "west") + rng.normal(0, 10, rows)).round()
    return pd.DataFrame({"area": area, "town": town, "price": price})


def sold(rows=400, seed=0):
    table = houses(rows, seed)
    return table.assign(price=np.where(table.price > 260_000, "dear", "cheap"))


def libsvm(features, labels, first=1):
    return [
        " ".join([str(label), *(f"{i + first}:{x:.9g}" for i, x in enumerate(row) if x)])
        for label, row in zip(labels, features, strict=True)
    ]


def sparse_problem(rows=400, seed=0):
    rng = np.random.default_rng(seed)
    features = rng.normal(size=(rows, 6)) * (rng.random((rows, 6)) < [1, 1, 0.3, 0.3, 0.3, 0.3])
    return features, features @ [1, -1, 2, 2, -2, 0] + rng.normal(0, 0.5, rows)
