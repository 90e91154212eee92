"""A run's folder: which run it belongs to, and the checkpoints of one that is unfinished."""

import hashlib
import json
import shutil
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, get_args

from adaprox.core.errors import InputError
from adaprox.core.storage import FORMAT_VERSION, require_known_version, write_text
from adaprox.runner.config.sweep_keys import PlotName, SweepKeys

MANIFEST, CONFIG, RESULTS, TIMES = FILES = ("run.json", "config.yaml", "results.csv", "times.csv")
CHECKPOINTS = "checkpoints"
OUTPUTS = (
    *FILES,
    "model.npz",
    "optimizer.npz",
    *(f"{plot}.png" for plot in get_args(PlotName)),
    CHECKPOINTS,
)


def fingerprint(config: SweepKeys, contents: Iterable[Any]) -> str:
    """Stands for all that the results depend on: the config's keys, and the data's contents."""
    ignored: Any = {
        "plots": True,
        "memory_gb": True,
        "checkpoint_seconds": True,
        "data": {"train", "test"},
    }
    digest = hashlib.sha256(config.model_dump_json(exclude=ignored, exclude_defaults=True).encode())
    for buffer in contents:
        digest.update(buffer)
    return digest.hexdigest()


@dataclass(frozen=True)
class RunFolder:
    path: Path
    fingerprint: str

    @property
    def checkpoints(self) -> Path:
        return self.path / CHECKPOINTS / self.fingerprint[:16]

    def claim(self, overwrite: bool) -> None:
        """Take the folder for this run. Another run's files are removed only if asked."""
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"{self.path} is a file, not a folder")
        found = [self.path / name for name in OUTPUTS if (self.path / name).exists()]
        if overwrite:
            ours = (self.path / MANIFEST).exists()
            for path in found:
                if not path.is_dir():
                    path.unlink()
                elif ours:
                    shutil.rmtree(path)
        elif found and self._owner() != self.fingerprint:
            raise InputError(
                f"{self.path} holds a different run, or files of the same names; "
                "choose another folder with --out, or replace them with --overwrite"
            )
        manifest = {"format_version": FORMAT_VERSION, "fingerprint": self.fingerprint}
        write_text(self.path / MANIFEST, json.dumps(manifest, indent=2) + "\n")

    def _owner(self) -> str | None:
        try:
            manifest = json.loads((self.path / MANIFEST).read_bytes())
        except (OSError, ValueError):
            return None
        require_known_version(manifest, self.path / MANIFEST)
        return manifest.get("fingerprint")

    def drop_checkpoints(self) -> None:
        shutil.rmtree(self.checkpoints, ignore_errors=True)
        with suppress(OSError):  # it may hold files that are not this run's
            self.checkpoints.parent.rmdir()
