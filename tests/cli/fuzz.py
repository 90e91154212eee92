"""Damages small files at random. Each must give examples, or an error of one line.

`python -m tests.cli.fuzz FIRST_SEED CPU_MINUTES` prints a seed for each place where one does not.
"""

import gzip
import io
import itertools
import json
import random
import sys
import tempfile
import time
import traceback
import warnings
from pathlib import Path

import numpy as np

from adaprox.cli.defaults import plan_for
from adaprox.core.errors import InputError
from adaprox.data.encoder import grown
from adaprox.linear.sweep_task import LinearTask

ROWS = range(24)
PIECES = [
    *"\"',;|:\t \n\r#=-+.e[]{}\\/%$\0\ufeff\xa0\u2028é猫٣²",
    *["\r\n", "\n\n", '""', "NA", "nan", "inf", "null", "true", "qid:", "[]", "{}", "\\ud800"],
    *["1e999", "1e38", "1e-320", "0", "-1", "1,234", "9" * 20, "9" * 5000, "0001-01-01", "31/02"],
]
OVERRIDES = [
    *[[]] * 6,
    ["stream=true"],
    ["data.hash_bits=6"],
    ["data.skip_unlabelled=true"],
    ["task=regression"],
    ["task=multilabel"],
]


def lines(rows):
    return "".join(f"{row}\n" for row in rows).encode()


def npz():
    np.savez(file := io.BytesIO(), X=np.arange(48.0).reshape(24, 2), y=np.arange(24) % 2)
    return file.getvalue()


SAMPLES = [
    lines(
        ["id,day,x,note,y", *(f'{i},2020-01-{i + 1:02},{i / 4},"a b, {i}",{i % 2}' for i in ROWS)]
    ),
    lines(["Title", "when;cost;y", *(f"{i + 1}.3.2021 9:30;€ {i},5;{i % 7},25" for i in ROWS)]),
    lines(f"{'ab'[i % 2]}\tsome words {i} here" for i in ROWS),
    lines(f"{i % 2} {1 + i % 3}:0.5 7:{i}e-1" for i in ROWS),
    lines(f"{i % 3} qid:{i // 4} 0:{i} 2:1 # c" for i in ROWS),
    lines(f"{i % 2},{2 + i % 3} 1:{i}" for i in ROWS),
    lines(f"{i % 2} 2 'tag|a:2 x{i % 3} y:{i} |b :1 c:red" for i in ROWS),
    lines(f"{i % 2} |a x{i % 3} y:{i}" for i in ROWS),
    lines(json.dumps({"v": [i, 1], "o": {"w": [i / 3], "s": "t"}, "y": i % 2}) for i in ROWS),
    lines(json.dumps({"x": i or "NA", "b": i > 3, "y": ["p", "qr"[i % 2]]}) for i in ROWS),
    npz(),
]


def damaged(content, rng):
    for _ in range(rng.choice([1, 1, 2, 4])):
        at, piece = rng.randrange(len(content) + 1), rng.choice(PIECES).encode()
        near = content[at : at + rng.randint(1, 3)] or b"\n"
        content = rng.choice(
            [
                *[content[:at] + piece + content[at + rng.randrange(4) :]] * 4,
                *[content.replace(near, piece, 30)] * 2,
                content[:at] + rng.randbytes(1) + content[at + 1 :],
                content[:at] + content[rng.randrange(len(content) + 1) :],
                content[:at],
            ]
        )
    as_utf16 = content.decode(errors="replace").encode("utf-16")
    return rng.choice([*[content] * 14, gzip.compress(content, mtime=0), as_utf16])


def attempt(seed, folder):
    """Trains on one file and reads another, up to where the features are made."""
    rng, (first, later) = random.Random(seed), (folder / "first", folder / "later")
    sample = rng.choice(SAMPLES)
    first.write_bytes(rng.choice([sample, *[damaged(sample, rng)] * 2]))
    later.write_bytes(damaged(sample, rng))
    try:
        plan = plan_for({"train": first}, rng.choice(OVERRIDES))
        problem = LinearTask(plan.config, source=plan.source).problem
        encoder = problem.data.encoder
        for features in problem.sample.features, encoder.read(later):
            assert np.isfinite(features.sum(dtype=float))
        grown(encoder, [later])
    except InputError as error:
        assert "\n" not in str(error)
        return False
    return True


if __name__ == "__main__":
    warnings.simplefilter("error")
    end, places = time.process_time() + 60 * float(sys.argv[2]), set()
    with tempfile.TemporaryDirectory() as folder:
        for seed in itertools.takewhile(
            lambda _: time.process_time() < end, itertools.count(int(sys.argv[1]))
        ):
            try:
                attempt(seed, Path(folder))
            except Exception as error:
                frames = traceback.extract_tb(error.__traceback__)
                [*_, last] = (x for x in frames if "site-packages" not in x.filename)
                if (place := (last.filename, last.lineno, type(error))) not in places:
                    places.add(place)
                    print(seed, last.filename, last.lineno, f"{error!r:.200}", flush=True)
    print("up to the seed", seed)
