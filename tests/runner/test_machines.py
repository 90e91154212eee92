"""A container's limits size the work, and a job that is stopped loses nothing."""

from concurrent.futures import CancelledError

import numpy as np
import pytest

from adaprox.core.storage import read_archive
from adaprox.core.system import resources
from adaprox.linear.sweep_task import LinearTask
from adaprox.runner import InputError
from adaprox.runner.job import train
from adaprox.runner.launch.linear_config import read_config
from adaprox.runner.scheduler import Scheduler
from adaprox.runner.settings import settings_of
from tests.synthetic import dataset

VERSION_2 = (
    "0::/pod/box",
    {
        "pod/box/cpu.max": "max 100000",
        "pod/cpu.max": "250000 100000",
        "pod/box/memory.max": "1000000",
        "pod/memory.max": "max",
    },
)
VERSION_1 = (
    "4:memory:/hidden/box\n1:cpu,cpuacct:/box\n0::/",
    {
        "cpu/box/cpu.cfs_quota_us": "300000",
        "cpu/box/cpu.cfs_period_us": "100000",
        "cpu/cpu.cfs_quota_us": "-1",
        "cpu/cpu.cfs_period_us": "100000",
        "memory/memory.limit_in_bytes": "1000000",
    },
)


@pytest.fixture
def contain(tmp_path, monkeypatch):
    """On a host of 64 cores."""
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(resources, "CONTROL_GROUPS", tmp_path)
    monkeypatch.setattr(resources, "OWN_GROUPS", tmp_path / "own")

    def write(own, files):
        for name, text in {"own": own, **files}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text + "\n")

    return write


def scheduled(**keys):
    rates = np.geomspace(0.01, 1, 60)
    config = read_config({"algorithms": [{"name": "adagrad", "learning_rate": rates}], **keys})
    task = LinearTask(config, dataset("binary"))
    scheduler = Scheduler(config, task, settings := settings_of(config, task))
    return scheduler, scheduler.plan(settings, [task.rows], config.passes, keep=True)


@pytest.mark.parametrize("groups", [VERSION_1, VERSION_2], ids=["version 1", "version 2"])
def test_the_tightest_limit_counts(contain, groups):
    assert resources.cores() == 64 and resources.memory() > 10**8
    contain(*groups)
    assert (resources.cores(), resources.memory()) == (3, 10**6)


def test_the_limits_size_the_jobs(contain):
    contain(*VERSION_2)
    scheduler, jobs = scheduled()
    assert len(scheduler.workers) == len(jobs) == 3
    [trainer] = scheduler.trainers.values()
    contain("0::/", {"memory.max": str(8 * trainer.bytes_per_lane)})
    scheduler, jobs = scheduled()
    assert len(scheduler.workers) * len(jobs[0].settings) == 4
    contain("0::/", {"memory.max": str(trainer.bytes_per_lane - 1)})
    with pytest.raises(InputError, match="one setting needs"):
        scheduled()


def test_a_stopped_job_writes_a_checkpoint_and_goes_on_from_it(tmp_path):
    def stop(examples):
        raise CancelledError

    scheduler, (job, *_) = scheduled(passes=3)
    arguments = scheduler.task, *scheduler.trainers.values(), job
    with pytest.raises(CancelledError):
        train(*arguments, tmp_path, 3600, stop)
    assert read_archive(tmp_path / f"{job.key}.npz")[0]["seen"] == job.rows
    resumed, whole = (train(*arguments, folder, 3600, int) for folder in (tmp_path, None))
    np.testing.assert_equal(resumed | {"seconds": 0}, whole | {"seconds": 0})
