"""Files that are whole or absent, and archives of arrays with a format version."""

import io
import json
import math
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from adaprox.core.errors import NPZ_DAMAGE, InputError

FORMAT_VERSION = 1  # of a run's manifest and checkpoints
MODEL_VERSION = 4  # of a model and its optimiser's state; the earlier ones open too
Arrays = dict[str, np.ndarray]


@contextmanager
def replacing(path: Path, writer: str = "") -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` only once it is complete and on the disk.

    Where several may write it at once, each names itself as the `writer`.
    """
    partial = path.with_name(f".{path.name}{writer}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise InputError(
            f"cannot write {path}: {error.strerror}. Nothing that was saved is lost: "
            "mend that, and start the same command again"
        ) from None
    finally:
        if partial.exists():
            partial.unlink()


def write_text(path: Path, text: str) -> None:
    with replacing(path) as file:
        file.write(text.encode())


def require_known_version(header: Any, source: object) -> None:
    version = header.get("format_version") if isinstance(header, dict) else None
    if not isinstance(version, int):
        raise InputError(f"{source}: it has no format version, so adaprox did not write it")
    if not 1 <= version <= MODEL_VERSION:
        raise InputError(
            f"{source}: its format version is {version}, and this release reads up to version "
            f"{MODEL_VERSION}; upgrade adaprox"
        )


def write_archive(
    file: IO[bytes], header: Mapping[str, Any], arrays: Arrays, *, compress: bool = False
) -> None:
    """An `.npz` file, with a JSON header as the bytes of its array `header`."""
    text = json.dumps({"format_version": FORMAT_VERSION, **header}).encode()
    contents: dict[str, Any] = {"header": np.frombuffer(text, np.uint8), **arrays}
    (np.savez_compressed if compress else np.savez)(file, **contents)


def read_archive(source: Path | io.BytesIO) -> tuple[dict[str, Any], Arrays]:
    try:
        with source.open("rb") if isinstance(source, Path) else source as file:
            arrays = dict(np.lib.npyio.NpzFile(file, allow_pickle=False))
        header = json.loads(arrays.pop("header").tobytes())
    except OSError as error:
        raise InputError(f"{source}: {error.strerror or error}") from None
    except (*NPZ_DAMAGE, KeyError, AttributeError) as error:
        raise InputError(f"{source}: the file is damaged ({error})") from None
    require_known_version(header, source)
    return header, arrays


def without_zeros(name: str, array: np.ndarray) -> Arrays:
    """An array as its non-zeros, and a bit for each entry that says where they stand."""
    is_set = array.view(f"u{array.itemsize}") != 0  # by its bits, which may be an integer's
    shape = np.array(array.shape, np.int64)
    return {name: array[is_set], f"{name}_bits": np.packbits(is_set, None), f"{name}_shape": shape}


def with_zeros(name: str, arrays: Arrays) -> np.ndarray:
    shape, bits = tuple(arrays[f"{name}_shape"].tolist()), arrays[f"{name}_bits"]
    if len(bits) != -(-math.prod(shape) // 8):
        raise ValueError(f"the shape of {name} does not fit its entries")
    array = np.zeros(shape, arrays[name].dtype)
    array[np.unpackbits(bits, count=array.size).view(bool).reshape(shape)] = arrays[name]
    return array
