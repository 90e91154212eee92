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

from adaprox.memory import device_memory
from adaprox.runner import cluster
from adaprox.runner.engines.choice import engine_for
from adaprox.runner.engines.interface import Engine
from adaprox.runner.errors import InputError
from adaprox.runner.problem import Problem
from adaprox.runner.settings import Family, Setting
from adaprox.runner.storage import Arrays
from adaprox.runner.training import Job, train

MAX_LANES = 64  # past this the vectors are full, and a step's rows no longer fit the cache


class Trainer:
    def __init__(self, problem: Problem, settings: Sequence[Setting]) -> None:
        self.problem, self.workers = problem, cluster.workers()
        self.engines: dict[Family, Engine] = {}
        self.sizes: dict[Family, int] = {}
        for setting in settings:
            if setting.family not in self.engines:
                self._prepare(setting)
        # Workers that share a device share its memory, so large models run one at a time.
        if len(set(self.workers)) == 1:
            room = max(device_memory() // 2 // max(self.sizes.values()), 1)
            self.workers = self.workers[:room]
        # Batched eigh uses all the cores itself, and several at once can deadlock XLA's threads.
        if jax.default_backend() == "cpu" and any(f.decomposes for f in self.engines):
            self.workers = list({each.process_index: each for each in self.workers}.values())

    def _prepare(self, setting: Setting) -> None:
        try:
            engine = self.engines[setting.family] = engine_for(self.problem, setting.family)
            size = self.sizes[setting.family] = engine.bytes_per_lane
        except ValueError as error:
            raise InputError(f"{setting.algorithm}: {error}") from None
        if size > device_memory():
            raise InputError(
                f"{setting.algorithm}: one setting needs {size / 2**30:,.1f} GiB, and the device "
                f"has {device_memory() / 2**30:,.1f} GiB; use fewer features, as `hash_bits` gives"
            )

    def plan(
        self, settings: Sequence[Setting], lengths: Sequence[int], passes: int, keep: bool
    ) -> list[Job]:
        """Jobs for these settings, on every seed and topic, and for each length of a pass."""
        config, families = self.problem.config, defaultdict(list)
        for setting in settings:
            families[setting.algorithm, setting.family].append(setting)
        repeats = list(itertools.product(lengths, config.seeds, self.problem.topics))
        budget = config.memory_gb * 2**30 / self.workers.count(self.workers[0])
        jobs = []
        for (_, family), members in families.items():
            fitting = min(max(int(budget // self.sizes[family]), 1), MAX_LANES)
            to_occupy_all = math.ceil(len(self.workers) / (len(repeats) * len(families)))
            lanes = math.ceil(len(members) / max(math.ceil(len(members) / fitting), to_occupy_all))
            # Groups of one size share one compiled program.
            padded = members + members[-1:] * (-len(members) % lanes)
            for first, (rows, seed, topic) in itertools.product(
                range(0, len(padded), lanes), repeats
            ):
                keeps = keep and seed == config.seeds[0] and rows == max(lengths)
                jobs.append(
                    Job(tuple(padded[first : first + lanes]), seed, topic, rows, passes, keeps)
                )
        return jobs

    def run(
        self, jobs: Sequence[Job], checkpoints: Path | None, progress: Progress, title: str
    ) -> list[Arrays]:
        """Each job's outcome. Jobs are dealt to the processes in turn, by their devices."""
        turns = zip(jobs, itertools.cycle(self.workers))
        mine = [job for job, device in turns if device.process_index == jax.process_index()]
        task = progress.add_task(title, total=sum(job.examples for job in mine))
        outcomes = self._run_here(mine, checkpoints, lambda done: progress.advance(task, done))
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
                    engine = self.engines[job.settings[0].family]
                    return train(self.problem, engine, job, checkpoints, report)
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
