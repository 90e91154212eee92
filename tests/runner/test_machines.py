"""A container's limits size the work, and a job that is stopped loses nothing."""

from concurrent.futures import CancelledError

import numpy as np
import pytest

from adaprox.core.storage import read_archive
from adaprox.core.system import resources
from adaprox.linear.sweep_task import LinearTask
from adaprox.runner import InputError
from adaprox.runner.config.sweep_keys import JobKeys
from adaprox.runner.job import train
from adaprox.runner.launch.linear_config import read_config
from adaprox.runner.scheduler import Scheduler
from adaprox.runner.settings import settings_of
from tests.synthetic import dataset

pytestmark = [pytest.mark.quick, pytest.mark.integration]


@pytest.fixture
def limit_file(tmp_path, monkeypatch):
    monkeypatch.setattr(resources, "MEMORY_LIMITS", [tmp_path / "absent", tmp_path / "memory.max"])
    return tmp_path / "memory.max"


def scheduled(**keys):
    rates = np.geomspace(0.01, 1, 60)
    config = read_config({"algorithms": [{"name": "adagrad", "learning_rate": rates}], **keys})
    task = LinearTask(config, dataset("binary"))
    settings = settings_of(config.algorithms, task)
    scheduler = Scheduler(task, settings, config.only(JobKeys))
    return scheduler, scheduler.plan(settings, [task.rows], config.passes, keep=True)


def test_a_container_s_memory_is_its_limit_if_it_has_one(limit_file):
    of_the_host = resources.memory()
    for text, expected in {"1000000": 10**6, "max": of_the_host, 2**63: of_the_host}.items():
        limit_file.write_text(f"{text}\n")
        assert resources.memory() == expected


def test_the_limits_size_the_jobs(limit_file, monkeypatch):
    monkeypatch.setattr("joblib.cpu_count", lambda: 2)
    scheduler, jobs = scheduled()
    assert len(scheduler.workers) == len(jobs) == 2
    [trainer] = scheduler.trainers.values()
    limit_file.write_text(str(8 * trainer.bytes_per_setting))
    scheduler, jobs = scheduled()
    assert len(scheduler.workers) * len(jobs[0].settings) == 4
    limit_file.write_text(str(trainer.bytes_per_setting - 1))
    with pytest.raises(InputError, match="one setting needs"):
        scheduled()


def test_a_stopped_job_writes_a_checkpoint_and_goes_on_from_it(tmp_path):
    def stop(examples):
        raise CancelledError

    scheduler, (job, *_) = scheduled(passes=3)
    arguments = scheduler.task, *scheduler.trainers.values(), job
    with pytest.raises(CancelledError):
        train(*arguments, tmp_path, 3600, stop)
    assert read_archive(tmp_path / job.file_name)[0]["seen"] == job.rows
    resumed, whole = (train(*arguments, folder, 3600, int) for folder in (tmp_path, None))
    np.testing.assert_equal(resumed | {"seconds": 0}, whole | {"seconds": 0})
