from pathlib import Path

import numpy as np
import pytest

from adaprox.linear.engines.feed import feed
from adaprox.linear.sweep_task import LinearTask
from adaprox.runner import run
from adaprox.runner.launch.linear_config import read_config
from experiments.benchmark.timing import in_new_process


def repeat_training_file(times):
    Path("train.svm").write_text(Path("train.svm").read_text() * times)


@pytest.mark.parametrize("keys", [[], ["batch_size=3", "train_fraction=0.9"]])
def test_in_file_order_it_gives_the_model_from_memory(workspace, keys):
    repeat_training_file(50)
    keys = [*keys, "shuffle=false", "seeds=0", "passes=2"]
    streamed, held = (run("sweep.yaml", overrides=[*keys, f"stream={x}"]) for x in (True, False))
    assert streamed.rows == held.rows
    assert (streamed.model.weights != held.model.weights).nnz == 0


def test_the_buffer_shuffles_and_gives_every_row_once(workspace):
    rows = 50_000
    Path("train.svm").write_text("".join(f"{row % 2 * 2 - 1} 1:{row + 1}\n" for row in range(rows)))
    problem = LinearTask(read_config("sweep.yaml", ["stream=true", "shuffle_buffer=10000"])).problem

    def order(seed):
        chunks = feed(problem, seed, None, rows, 1)
        return np.concatenate([chunk.features[chunk.rows].data for chunk in chunks]) - 1

    first = order(0)
    assert sorted(first) == list(range(rows))
    assert np.median(abs(first - np.arange(rows))) > 3000
    assert (first == order(0)).all() and (first != order(1)).any()


@pytest.mark.skipif(not Path("/proc/self/status").exists(), reason="it reads peak memory in /proc")
@pytest.mark.slow
def test_ten_times_the_file_takes_no_more_memory(workspace):
    def peak(stream):
        keys = [f"stream={stream}", "seeds=0", "shuffle_buffer=20000"]
        code = f"import adaprox.runner; adaprox.runner.run('sweep.yaml', overrides={keys})"
        return in_new_process(code).peak_gb

    peak(stream=True)  # compiles the kernels, which takes more memory than running them
    repeat_training_file(500)
    before = peak(stream=True)
    repeat_training_file(10)
    assert peak(stream=True) < 1.2 * before < peak(stream=False)
