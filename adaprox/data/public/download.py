"""Finding a public data set's files: in ADAPROX_DATA, in the cache, or else on the web."""

import os
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from adaprox.core.errors import InputError

PAUSES = (1, 4)  # seconds before each further try


@dataclass(frozen=True)
class RemoteFile:
    path: str  # within ADAPROX_DATA, and within the cache
    url: str
    checksum: str | None = None
    is_whole: Callable[[Path], bool] | None = None  # for a file with no published checksum


def cache_folder() -> Path:
    import pooch

    return Path(os.environ.get("ADAPROX_CACHE") or pooch.os_cache("adaprox"))


def find_local(path: str) -> Path | None:
    """The user's own copy, which is taken as it is."""
    folder = os.environ.get("ADAPROX_DATA")
    return Path(folder, path) if folder and Path(folder, path).is_file() else None


def fetch(remote: RemoteFile) -> Path:
    if local := find_local(remote.path):
        return local

    target, pauses = cache_folder() / remote.path, list(PAUSES)
    while True:
        try:
            return _download(remote, target)
        except (OSError, ValueError) as error:
            status = getattr(getattr(error, "response", None), "status_code", 500)
            if not pauses or (status < 500 and status not in (408, 429)):
                cause = type(error).__name__
                if type(error) is ValueError:
                    cause = "its checksum is wrong" if remote.checksum else "it is damaged"
                raise InputError(
                    f"could not download {remote.url} ({cause}); get the file some other way, and "
                    f"put it at {target}, or at {remote.path} in the folder that ADAPROX_DATA names"
                ) from None
        time.sleep(pauses.pop(0))


def _download(remote: RemoteFile, target: Path) -> Path:
    import pooch

    def is_damaged(path: Path) -> bool:
        return bool(remote.is_whole and not remote.is_whole(path))

    def checked(url: str, partial: str, _: object) -> None:
        print(f"Downloading {target.name}", file=sys.stderr)
        pooch.HTTPDownloader(progressbar=True, chunk_size=2**16, timeout=30)(url, partial, None)
        if is_damaged(Path(partial)):
            raise ValueError

    if target.exists() and is_damaged(target):
        target.unlink()
    pooch.get_logger().setLevel("WARNING")
    pooch.retrieve(remote.url, remote.checksum, target.name, target.parent, None, checked)
    return target
