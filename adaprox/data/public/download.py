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
    if local := find_local(remote.path):
        return local

    import pooch

    target = cache_folder() / remote.path
    bar = _ProgressBar(target.name)
    downloader = pooch.HTTPDownloader(progressbar=bar, chunk_size=2**16, timeout=30)
    pooch.get_logger().setLevel("WARNING")
    try:
        pooch.retrieve(remote.url, remote.checksum, target.name, target.parent, None, downloader)
    except (OSError, ValueError) as error:
        cause = "its checksum is wrong" if type(error) is ValueError else type(error).__name__
        raise InputError(
            f"could not download {remote.url} ({cause}); get the file some other way, and put it "
            f"at {target}, or at {remote.path} in the folder that ADAPROX_DATA names"
        ) from None
    finally:
        bar.close()
    return target


class _ProgressBar:
    """A Rich bar on standard error, behind the interface of tqdm that pooch expects."""

    def __init__(self, name: str) -> None:
        from rich.console import Console
        from rich.progress import Progress

        self.total = 0
        self._progress = Progress(console=Console(stderr=True), transient=True)
        self._task = self._progress.add_task(f"Downloading {name}")

    def update(self, count: int) -> None:
        self._progress.start()
        self._progress.update(self._task, total=self.total or None, advance=count)

    def reset(self) -> None:
        self._progress.reset(self._task)

    def close(self) -> None:
        if self._progress.live.is_started:
            self._progress.stop()
