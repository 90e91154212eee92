"""The finished parts of a long job, kept so that a stopped run can go on from them."""

import hashlib
import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np

from adaprox.core.npz_arrays import to_stored
from adaprox.core.storage import Arrays, read_archive, replacing, write_archive

FORMAT = b"adaprox journal 1"  # count it up when any part comes to be computed in another way
FILES = "[0-9a-f]" * 64 + ".part.npz"


class Journal:
    """Arrays by name, in a folder or else in memory.

    A file is named by a hash of all that its part depends on, so other work is never taken up.
    """

    def __init__(self, folder: Path | None, digest: bytes = FORMAT) -> None:
        self.folder, self._digest = folder, digest
        self._in_memory: dict[str, Arrays] = {}

    def under(self, facts: Iterable[Any]) -> "Journal":
        """For parts that also depend on these texts and arrays. Only a folder needs them read."""
        digest = hashlib.sha256(self._digest)
        for fact in facts if self.folder else ():
            if isinstance(fact, str):
                digest.update(f"{len(fact)} {fact}".encode(errors="backslashreplace"))
            else:
                digest.update(f"{fact.dtype} {fact.shape}".encode())
                digest.update(np.ascontiguousarray(to_stored(fact)).data)
        return Journal(self.folder, digest.digest())

    def __contains__(self, name: str) -> bool:
        return self._path(name).exists() if self.folder else name in self._in_memory

    def add(self, name: str, arrays: dict[str, Any]) -> None:
        if not self.folder:
            self._in_memory[name] = {key: np.asarray(x) for key, x in arrays.items()}
            return
        header = {"dtypes": {key: x.dtype.name for key, x in arrays.items()}}
        with replacing(self._path(name), writer=str(os.getpid())) as file:
            write_archive(file, header, {key: to_stored(x) for key, x in arrays.items()})

    def read(self, name: str) -> Arrays:
        if not self.folder:
            return self._in_memory[name]
        header, arrays = read_archive(self._path(name))
        return {key: x.view(header["dtypes"][key]) for key, x in arrays.items()}

    def take(self, name: str) -> Arrays:
        """Reads it for the last time, and so frees its memory. A file stays."""
        return self.read(name) if self.folder else self._in_memory.pop(name)

    def once(self, name: str, compute: Callable[[], dict[str, Any]]) -> Arrays:
        if name not in self:
            self.add(name, compute())
        return self.take(name)

    def _path(self, name: str) -> Path:
        assert self.folder
        return self.folder / f"{self.under([name])._digest.hex()}.part.npz"


def remove_journal(folder: Path) -> None:
    """Any other file stays, and the folder with it."""
    for path in (*folder.glob(FILES), *folder.glob(f".{FILES}*.partial")):
        path.unlink()
    if not any(folder.iterdir()):
        folder.rmdir()
