"""Finding a public data set's files: in ADAPROX_DATA, in the cache, or else on the web."""

import os
from dataclasses import dataclass
from pathlib import Path

from adaprox.core.errors import InputError


@dataclass(frozen=True)
class RemoteFile:
    path: str  # within ADAPROX_DATA, and within the cache
    url: str
    checksum: str | None = None


def cache_folder() -> Path:
    import pooch

    return Path(os.environ.get("ADAPROX_CACHE") or pooch.os_cache("adaprox"))


def find_local(path: str) -> Path | None:
    """The user's own copy, which is taken as it is."""
    folder = os.environ.get("ADAPROX_DATA")
    return Path(folder, path) if folder and Path(folder, path).is_file() else None


def fetch(remote: RemoteFile) -> Path:
    import pooch

    if local := find_local(remote.path):
        return local
    name, cache = remote.path, cache_folder()
    files = pooch.Pooch(cache, "", {name: remote.checksum}, {name: remote.url}, retry_if_failed=2)
    try:
        return Path(files.fetch(name, downloader=pooch.HTTPDownloader(progressbar=True)))
    except (OSError, ValueError) as error:
        cause = "its checksum is wrong" if type(error) is ValueError else type(error).__name__
        raise InputError(
            f"could not download {remote.url} ({cause}); get the file some other way, and "
            f"put it at {cache / name}, or at {name} in the folder that ADAPROX_DATA names"
        ) from None
