"""Runs and times a file in ONNX Runtime."""

import functools
from collections.abc import Callable

import numpy as np
import onnx
import onnxruntime

from experiments.benchmark.timing import race


def loaded(file: onnx.ModelProto) -> Callable[[np.ndarray], np.ndarray]:
    """On one thread, since the idle threads of one session would spin while another is timed."""
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = 1, 3
    session = onnxruntime.InferenceSession(file.SerializeToString(), options)
    return lambda x: session.run(None, {"input_0": x})[0]


def outputs(file: onnx.ModelProto, x: np.ndarray) -> np.ndarray:
    return np.concatenate(list(map(loaded(file), np.split(x, range(16, len(x), 16)))))


def print_speeds(files: dict[str, onnx.ModelProto], x: np.ndarray, rounds: int) -> None:
    """Each beside the first."""
    runs = list(map(loaded, files.values()))
    times = [race(*(functools.partial(run, x[:n]) for run in runs), rounds=rounds) for n in (1, 16)]
    for i, (name, file) in enumerate(files.items()):
        cells = (
            f"{each[i] * 1e3:.1f} ms ({each[0] / each[i]:.2f} times as fast)" for each in times
        )
        print(
            f"{name}: {file.ByteSize() / 1e6:.1f} MB, at batches of 1 and 16 {', '.join(cells)}",
            flush=True,
        )
