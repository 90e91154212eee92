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

import numpy as np
from rich.progress import Progress

from adaprox.algorithms.by_name.family import Family
from adaprox.core.errors import InputError
from adaprox.core.storage import Arrays
from adaprox.runner import cluster, devices
from adaprox.runner.config.sweep_keys import SweepKeys
from adaprox.runner.job import Job, seconds_per_step, train
from adaprox.runner.protocol import SweepTask, Trainer
from adaprox.runner.settings import Setting

MAX_LANES = 64  # past this the vectors are full, and a step's rows no longer fit the cache


class Scheduler:
    def __init__(
        self, config: SweepKeys, task: SweepTask[Any], settings: Sequence[Setting]
    ) -> None:
        self.config, self.task = config, task
        self.trainers: dict[Family, Trainer] = {}
        for setting in settings:
            if setting.family not in self.trainers:
                self._prepare(setting)
        self.workers = devices.workers(list(self.trainers.values()))
        # Hosts may be unequal, and all must make the same plan.
        budget = min(config.memory_gb * 2**30, devices.memory() / 2)
        budget /= self.workers.count(self.workers[0])
        own = {"workers": np.array(len(self.workers)), "bytes": np.array(budget)}
        hosts = cluster.exchange(own)
        turns = ((turn, i) for i, host in enumerate(hosts) for turn in range(host["workers"]))
        self.owners = [process for _, process in sorted(turns)]  # of all hosts' workers
        self.budget = min(float(host["bytes"]) for host in hosts)  # for one job

    def _prepare(self, setting: Setting) -> None:
        try:
            trainer = self.trainers[setting.family] = self.task.trainer(setting.family)
        except (ValueError, TypeError) as error:
            raise InputError(f"{setting.algorithm}: {error}") from error
        if (size := trainer.bytes_per_lane) > devices.memory():
            raise InputError(
                f"{setting.algorithm}: one setting needs {size / 2**30:,.1f} GiB, and the device "
                f"has {devices.memory() / 2**30:,.1f} GiB; {self.task.to_save_memory}"
            )

    def plan(
        self, settings: Sequence[Setting], lengths: Sequence[int], passes: int, keep: bool
    ) -> list[Job]:
        """Jobs for these settings, on every seed and part, and for each length of a pass."""
        config, families = self.config, defaultdict(list)
        for setting in settings:
            families[setting.algorithm, setting.family].append(setting)
        repeats = list(itertools.product(lengths, config.seeds, self.task.parts))
        jobs, to_fill = [], len(set(self.owners) if self.task.is_streamed else self.owners)
        for (_, family), members in families.items():
            fitting = min(
                max(int(self.budget // self.trainers[family].bytes_per_lane), 1), MAX_LANES
            )
            to_occupy_all = math.ceil(to_fill / (len(repeats) * len(families)))
            lanes = math.ceil(len(members) / max(math.ceil(len(members) / fitting), to_occupy_all))
            # Groups of one size share one compiled program.
            padded = members + members[-1:] * (-len(members) % lanes)
            for first, (rows, seed, part) in itertools.product(
                range(0, len(padded), lanes), repeats
            ):
                keeps = keep and seed == config.seeds[0] and rows == max(lengths)
                group = tuple(padded[first : first + lanes])
                jobs.append(Job(group, seed, part, rows, passes, keeps, config.best_pass))
        return jobs

    def run(
        self, jobs: Sequence[Job], checkpoints: Path | None, progress: Progress, title: str
    ) -> list[Arrays]:
        """Each job's outcome. Jobs are dealt to the processes in turn, by their workers."""
        turns = zip(jobs, itertools.cycle(self.owners))
        mine = [job for job, owner in turns if owner == cluster.rank()[0]]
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

    def seconds_per_step(self, setting: Setting) -> float:
        """Seconds for each example, when this setting trains alone."""
        job = self.plan([setting], [self.task.rows], self.config.passes, keep=False)[0]
        return seconds_per_step(self.task, self.trainers[setting.family], job)

    def _run_here(
        self, jobs: Sequence[Job], checkpoints: Path | None, advance: Callable[[int], None]
    ) -> list[Arrays]:
        idle: SimpleQueue[Any] = SimpleQueue()
        for device in self.workers:
            idle.put(device)
        stopped = threading.Event()

        def report(examples: int) -> None:
            if stopped.is_set():
                raise CancelledError
            advance(examples)

        def work(job: Job) -> Arrays:
            device = idle.get()
            try:
                with devices.running_on(device):
                    trainer = self.trainers[job.settings[0].family]
                    every = self.config.checkpoint_seconds
                    return train(self.task, trainer, job, checkpoints, every, report)
            finally:
                idle.put(device)

        pool = ThreadPoolExecutor(len(self.workers))
        try:
            futures = [pool.submit(work, job) for job in jobs]
            running = set(futures)
            while running:  # in short waits, between which Python can act on a signal
                done, running = wait(running, cluster.POLL_SECONDS, FIRST_EXCEPTION)
                for future in done:
                    future.result()
            return [future.result() for future in futures]
        finally:
            stopped.set()
            pool.shutdown(cancel_futures=True)
