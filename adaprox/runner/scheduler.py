"""Groups settings into jobs that fit in memory, and runs them on all the devices."""

import itertools
import math
import threading
from collections import defaultdict
from collections.abc import Sequence
from concurrent.futures import FIRST_EXCEPTION, CancelledError, ThreadPoolExecutor, wait
from dataclasses import replace
from pathlib import Path
from queue import SimpleQueue
from typing import Any

import numpy as np
from rich.progress import Progress

from adaprox.algorithms.by_name.family import Family
from adaprox.core.errors import InputError
from adaprox.core.storage import Arrays
from adaprox.runner import cluster, devices
from adaprox.runner.config.sweep_keys import JobKeys
from adaprox.runner.job import Job, seconds_per_step, train
from adaprox.runner.protocol import Trainable, Trainer
from adaprox.runner.results import Trial, trials_of
from adaprox.runner.settings import Setting

MAX_SIDE_BY_SIDE = 64  # past this the vectors are full, and a step's rows no longer fit the cache


class Scheduler:
    def __init__(
        self,
        task: Trainable,
        settings: Sequence[Setting],
        keys: JobKeys,
        checkpoints: Path | None = None,
        progress: Progress | None = None,
    ) -> None:
        self.task, self.keys, self.checkpoints = task, keys, checkpoints
        self.progress = progress or Progress(disable=True)
        self.outcomes: dict[Job, Arrays] = {}  # of all the jobs that it has run
        self.trainers: dict[Family, Trainer] = {}
        for setting in settings:
            if setting.family not in self.trainers:
                self._prepare(setting)
        trainers = list(self.trainers.values())
        self.workers = devices.workers(trainers)
        # Hosts may be unequal, and all must make the same plan.
        budget = min(keys.memory_gb * 2**30, devices.memory(trainers) / 2)
        budget /= self.workers.count(self.workers[0])
        own = {"workers": np.array(len(self.workers)), "bytes": np.array(budget)}
        hosts = cluster.exchange(own)
        turns = ((turn, i) for i, host in enumerate(hosts) for turn in range(host["workers"]))
        self.owners = [process for _, process in sorted(turns)]  # of all hosts' workers
        self.budget = min(float(host["bytes"]) for host in hosts)  # for one job

    def beside(self, task: Trainable, settings: Sequence[Setting], name: str) -> "Scheduler":
        """For another task of the same run, whose checkpoints go into a folder of that name."""
        checkpoints = self.checkpoints and self.checkpoints / name
        return Scheduler(task, settings, self.keys, checkpoints, self.progress)

    def _prepare(self, setting: Setting) -> None:
        try:
            trainer = self.trainers[setting.family] = self.task.trainer(setting.family)
        except (ValueError, TypeError) as error:
            raise InputError(f"{setting.algorithm}: {error}") from error
        if (size := trainer.bytes_per_setting) > (room := devices.memory([trainer])):
            raise InputError(
                f"{setting.algorithm}: one setting needs {size / 2**30:,.1f} GiB, and the device "
                f"has {room / 2**30:,.1f} GiB; {self.task.to_save_memory}"
            )

    def plan(
        self, settings: Sequence[Setting], lengths: Sequence[int], passes: int, keep: bool
    ) -> list[Job]:
        """Jobs for these settings, on every seed and part, and for each length of a pass."""
        seeds, families = self.keys.seeds, defaultdict(list)
        for setting in settings:
            families[setting.algorithm, setting.family].append(setting)
        repeats = list(itertools.product(lengths, seeds, self.task.parts))
        jobs, to_fill = [], len(set(self.owners) if self.task.is_streamed else self.owners)
        for (_, family), members in families.items():
            fitting = min(
                max(int(self.budget // self.trainers[family].bytes_per_setting), 1),
                MAX_SIDE_BY_SIDE,
            )
            to_occupy_all = math.ceil(to_fill / (len(repeats) * len(families)))
            count = math.ceil(len(members) / max(math.ceil(len(members) / fitting), to_occupy_all))
            # Groups of one size share one compiled program.
            padded = members + members[-1:] * (-len(members) % count)
            for first, (rows, seed, part) in itertools.product(
                range(0, len(padded), count), repeats
            ):
                keeps = keep and seed == seeds[0] and rows == max(lengths)
                group = tuple(padded[first : first + count])
                jobs.append(Job(group, seed, part, rows, passes, keeps, self.keys.best_pass))
        return jobs

    def run(self, jobs: Sequence[Job], title: str) -> list[Trial]:
        """Jobs are dealt to the processes in turn, by their workers."""
        turns = zip(range(len(jobs)), itertools.cycle(self.owners))
        mine = [i for i, owner in turns if owner == cluster.rank()[0]]
        outcomes = zip(mine, self._run_here([jobs[i] for i in mine], title), strict=True)
        flat = {f"{i}/{name}": x for i, outcome in outcomes for name, x in outcome.items()}
        everyones: list[Arrays] = [{} for _ in jobs]
        for arrays in cluster.exchange(flat):
            for key, array in arrays.items():
                i, _, name = key.partition("/")
                everyones[int(i)][name] = array
        self.outcomes.update(zip(jobs, everyones, strict=True))
        return trials_of(jobs, everyones)

    def weights_of(self, best: Setting) -> list[Arrays]:
        """On the first seed, by part. A job keeps only its best setting's."""
        holders = {j.part: j for j in self.outcomes if j.keeps_weights and best in j.settings}
        # As many settings again, so that the rounding, and with it the model, is the same too.
        again = {
            part: replace(job, settings=(best,) * len(job.settings))
            for part, job in holders.items()
            if job.settings[self.outcomes[job]["lane"]] != best
        }
        if again:
            self.run(list(again.values()), "model")
        return [self.outcomes[(holders | again)[part]] for part in self.task.parts]

    def seconds_per_step(self, job: Job) -> float:
        return seconds_per_step(self.task, self.trainers[job.family], job)

    def _run_here(self, jobs: Sequence[Job], title: str) -> list[Arrays]:
        bar = self.progress.add_task(title, total=sum(job.examples for job in jobs))
        idle: SimpleQueue[Any] = SimpleQueue()
        for device in self.workers:
            idle.put(device)
        stopped = threading.Event()

        def report(examples: int) -> None:
            if stopped.is_set():
                raise CancelledError
            self.progress.advance(bar, examples)

        def work(job: Job) -> Arrays:
            device = idle.get()
            try:
                with devices.running_on(device):
                    trainer, every = self.trainers[job.family], self.keys.checkpoint_seconds
                    return train(self.task, trainer, job, self.checkpoints, every, report)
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
