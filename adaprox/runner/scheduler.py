"""Groups settings into jobs that fit in memory, and runs them on all the devices."""

import itertools
import math
import threading
from collections import defaultdict
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, CancelledError, ThreadPoolExecutor, wait
from pathlib import Path
from queue import SimpleQueue
from typing import Any

import jax
from rich.progress import Progress

from adaprox.algorithms.family import Family
from adaprox.core.errors import InputError
from adaprox.core.memory import device_memory
from adaprox.core.storage import Arrays
from adaprox.runner import cluster
from adaprox.runner.config.sweep_keys import SweepKeys
from adaprox.runner.job import Job, pace, train
from adaprox.runner.protocol import SweepTask, Trainer
from adaprox.runner.settings import Setting

MAX_LANES = 64  # past this the vectors are full, and a step's rows no longer fit the cache


class Scheduler:
    def __init__(
        self, config: SweepKeys, task: SweepTask[Any], settings: Sequence[Setting]
    ) -> None:
        self.config, self.task, self.workers = config, task, cluster.workers()
        self.trainers: dict[Family, Trainer] = {}
        for setting in settings:
            if setting.family not in self.trainers:
                self._prepare(setting)
        # Workers that share a device share its memory, so large models run one at a time.
        if len(set(self.workers)) == 1:
            largest = max(trainer.bytes_per_lane for trainer in self.trainers.values())
            room = max(device_memory() // 2 // largest, 1)
            self.workers = self.workers[:room]
        # Batched eigh uses all the cores itself, and several at once can deadlock XLA's threads.
        if jax.default_backend() == "cpu" and any(t.decomposes for t in self.trainers.values()):
            self.workers = list({each.process_index: each for each in self.workers}.values())

    def _prepare(self, setting: Setting) -> None:
        try:
            trainer = self.trainers[setting.family] = self.task.trainer(setting.family)
        except (ValueError, TypeError) as error:
            raise InputError(f"{setting.algorithm}: {error}") from error
        if (size := trainer.bytes_per_lane) > device_memory():
            raise InputError(
                f"{setting.algorithm}: one setting needs {size / 2**30:,.1f} GiB, and the device "
                f"has {device_memory() / 2**30:,.1f} GiB; {self.task.to_save_memory}"
            )

    def plan(
        self, settings: Sequence[Setting], lengths: Sequence[int], passes: int, keep: bool
    ) -> list[Job]:
        """Jobs for these settings, on every seed and part, and for each length of a pass."""
        config, families = self.config, defaultdict(list)
        for setting in settings:
            families[setting.algorithm, setting.family].append(setting)
        repeats = list(itertools.product(lengths, config.seeds, self.task.parts))
        budget = config.memory_gb * 2**30 / self.workers.count(self.workers[0])
        jobs = []
        for (_, family), members in families.items():
            fitting = min(max(int(budget // self.trainers[family].bytes_per_lane), 1), MAX_LANES)
            to_occupy_all = math.ceil(len(self.workers) / (len(repeats) * len(families)))
            lanes = math.ceil(len(members) / max(math.ceil(len(members) / fitting), to_occupy_all))
            # Groups of one size share one compiled program.
            padded = members + members[-1:] * (-len(members) % lanes)
            for first, (rows, seed, part) in itertools.product(
                range(0, len(padded), lanes), repeats
            ):
                keeps = keep and seed == config.seeds[0] and rows == max(lengths)
                jobs.append(
                    Job(tuple(padded[first : first + lanes]), seed, part, rows, passes, keeps)
                )
        return jobs

    def run(
        self, jobs: Sequence[Job], checkpoints: Path | None, progress: Progress, title: str
    ) -> list[Arrays]:
        """Each job's outcome. Jobs are dealt to the processes in turn, by their devices."""
        turns = zip(jobs, itertools.cycle(self.workers))
        mine = [job for job, device in turns if device.process_index == jax.process_index()]
        bar = progress.add_task(title, total=sum(job.examples for job in mine))
        outcomes = self._run_here(mine, checkpoints, lambda done: progress.advance(bar, done))
        flat = {
            f"{job.key}/{k}": v
            for job, each in zip(mine, outcomes, strict=True)
            for k, v in each.items()
        }
        everyones: dict[str, Arrays] = defaultdict(dict)
        for arrays in cluster.exchange(flat):
            for name, array in arrays.items():
                key, _, field = name.partition("/")
                everyones[key][field] = array
        return [everyones[job.key] for job in jobs]

    def pace(self, setting: Setting) -> float:
        """Seconds for each example, when this setting trains alone."""
        job = self.plan([setting], [self.task.rows], self.config.passes, keep=False)[0]
        return pace(self.task, self.trainers[setting.family], job)

    def _run_here(
        self, jobs: Sequence[Job], checkpoints: Path | None, advance: Callable[[int], None]
    ) -> list[Arrays]:
        idle: SimpleQueue[Any] = SimpleQueue()
        for device in self.workers:
            if device.process_index == jax.process_index():
                idle.put(device)
        stopped = threading.Event()

        def report(examples: int) -> None:
            if stopped.is_set():
                raise CancelledError
            advance(examples)

        def work(job: Job) -> Arrays:
            device = idle.get()
            try:
                with jax.default_device(device):
                    trainer = self.trainers[job.settings[0].family]
                    every = self.config.checkpoint_seconds
                    return train(self.task, trainer, job, checkpoints, every, report)
            finally:
                idle.put(device)

        pool = ThreadPoolExecutor(max(idle.qsize(), 1))
        try:
            futures = [pool.submit(work, job) for job in jobs]
            for future in wait(futures, return_when=FIRST_EXCEPTION).done:
                future.result()
            return [future.result() for future in futures]
        finally:
            stopped.set()
            pool.shutdown(cancel_futures=True)
