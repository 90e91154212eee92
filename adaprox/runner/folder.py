"""A run's folder: which run it belongs to, and the checkpoints of one that is unfinished."""

import hashlib
import itertools
import json
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any, Self

import numpy as np
from filelock import FileLock, Timeout
from pydantic import BaseModel, Field, ValidationError

from adaprox.core.errors import InputError
from adaprox.core.storage import FORMAT_VERSION, require_known_version, write_text
from adaprox.runner import cluster
from adaprox.runner.outputs import CHECKPOINTS, CONFIG, LOCK, MANIFEST, OUTPUTS, TASK_OUTPUTS
from adaprox.runner.protocol import SweepTask

PROBE_TOLERANCE = 1e-3  # more than another machine or JAX rounds by


class Manifest(BaseModel):
    """Stands for all that a run's results depend on. Before 0.6 it ended with `task`."""

    format_version: int = FORMAT_VERSION
    fingerprint: str = Field(pattern="^[0-9a-f]{64}$")  # as the run began; it names the checkpoints
    task: bool = False  # and not a linear model
    inputs: str = ""  # a digest of the config and the data
    code: str = ""  # a digest of a task's traced functions, which holds only under this `jax`
    jax: str = ""
    probe: list[float] = []

    @classmethod
    def of(cls, keys: dict[str, Any], task: SweepTask[Any]) -> Self:
        inputs = _digest([json.dumps(keys, sort_keys=True).encode()], task.contents())
        code, probe = _digest(task.code()), np.nan_to_num(task.probe()).tolist()
        return cls(
            fingerprint=_digest([f"{inputs} {code} {probe}".encode()]),
            task=task.scoring.counts_steps,
            inputs=inputs,
            code=code,
            jax=version("jax"),
            probe=probe,
        )

    def matches(self, other: "Manifest") -> bool:
        if (self.inputs, len(self.probe)) != (other.inputs, len(other.probe)):
            return False
        if self.task and self.jax == other.jax:
            return self.code == other.code
        return np.allclose(self.probe, other.probe, PROBE_TOLERANCE, atol=1e-6)


def _digest(*parts: Iterable[Any]) -> str:
    digest = hashlib.sha256()
    for buffer in itertools.chain(*parts):
        digest.update(buffer)
    return digest.hexdigest()


@contextmanager
def reserved(folder: Path) -> Iterator[None]:
    """Keeps other runs out. The system holds the lock, so it ends when its process is killed."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file, not a folder")
    made = [path for path in (folder, *folder.parents) if not path.exists()]
    lock = FileLock(folder / LOCK, timeout=0)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with suppress(NotImplementedError):  # some network file systems have no locks
            lock.acquire()
    except Timeout:
        raise InputError(
            f"another run is writing to {folder}; wait for it, or choose another folder with --out"
        ) from None
    except OSError as error:
        raise InputError(f"cannot write {folder}: {error.strerror}") from None
    try:
        yield
    finally:
        with suppress(OSError):
            (folder / LOCK).unlink()
        lock.release()
        with suppress(OSError):  # a run that wrote nothing leaves nothing
            for path in made:
                path.rmdir()


class RunFolder:
    def __init__(self, path: Path, run: Manifest, overwrite: bool) -> None:
        """It writes nothing. All the processes take the leader's name for the run."""
        self.path, self.overwrite, self.earlier = path, overwrite, None
        with suppress(OSError, ValidationError):  # a damaged one is of no known run
            self.earlier = Manifest.model_validate_json((path / MANIFEST).read_bytes())
        self.goes_on = False
        if self.earlier and not overwrite:
            require_known_version(dict(self.earlier), path / MANIFEST)
            if run.matches(self.earlier):
                self.goes_on, run.fingerprint = True, self.earlier.fingerprint
        sent = cluster.exchange({"run": np.array(run.model_dump_json())})
        self.manifest, *others = (Manifest.model_validate_json(str(each["run"])) for each in sent)
        if not all(map(self.manifest.matches, others)):
            cluster.let_the_leader_leave_last()
            raise InputError("the processes were given different configs or data")
        self.checkpoints = path / CHECKPOINTS / self.manifest.fingerprint[:16]

    def make_room(self) -> None:
        """Another run's files are removed only if asked."""
        found = self._outputs(self.manifest)
        if self.overwrite:
            theirs = self._outputs(self.earlier) if self.earlier else []
            for path in found:
                if path.is_dir() and path not in theirs and path.name != CHECKPOINTS:
                    raise InputError(f"no run wrote {path}: move it, or choose another --out")
            for path in {*found, *theirs}:
                if not path.is_dir():
                    path.unlink()
                elif path in theirs:
                    shutil.rmtree(path)
        elif found and not self.goes_on:
            raise InputError(
                f"{self.path} holds a different run, an earlier release's, or files of the same "
                "names; choose another folder with --out, or replace them with --overwrite"
            )

    def claim(self, config_text: str) -> None:
        write_text(self.path / MANIFEST, self.manifest.model_dump_json(indent=2) + "\n")
        write_text(self.path / CONFIG, config_text)

    def _outputs(self, run: Manifest) -> list[Path]:
        paths = (self.path / name for name in (TASK_OUTPUTS if run.task else OUTPUTS))
        return list(filter(Path.exists, paths))

    def drop_checkpoints(self) -> None:
        shutil.rmtree(self.checkpoints, ignore_errors=True)
        with suppress(OSError):  # it may hold files that are not this run's
            self.checkpoints.parent.rmdir()
