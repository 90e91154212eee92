"""Runs the file that `--task` names, and says which of its lines an error came from."""

import importlib.util
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.machinery import SourceFileLoader
from pathlib import Path

from adaprox.core.errors import InputError
from adaprox.tasks.task import Task

MODULE = "adaprox_task"  # not the file's own name, which might be that of a module it imports
PACKAGE = Path(__file__).parents[1]


@contextmanager
def task_in(path: Path) -> Iterator[Task]:
    """As under `python FILE`, it can import the modules beside it."""
    if not path.is_file():
        raise InputError(f"--task: there is no file {path}")
    path = path.resolve()
    spec = importlib.util.spec_from_loader(MODULE, SourceFileLoader(MODULE, str(path)))
    assert spec
    module = sys.modules[MODULE] = importlib.util.module_from_spec(spec)
    sys.path.insert(0, str(path.parent))
    try:
        exec(compile(path.read_bytes(), path, "exec", dont_inherit=True), vars(module))
        task = getattr(module, "task", None)
        if not isinstance(task, Task):
            raise InputError(f"{path} must define task = adaprox.runner.Task(...)")
        yield task
    except Exception as error:
        if message := _at_own_line(error, path.parent):
            raise InputError(message) from error
        raise
    finally:
        sys.path.remove(str(path.parent))


def _at_own_line(error: BaseException, folder: Path) -> str | None:
    """JAX gives the line of a failed derivative in the error's cause."""
    if isinstance(error, SyntaxError) and error.filename:
        return f"{error.filename}, line {error.lineno}: `{(error.text or '').strip()}`: {error.msg}"
    cause: BaseException | None = error
    while cause:
        for frame in reversed(traceback.extract_tb(cause.__traceback__)):
            if _is_own(Path(frame.filename), folder):
                kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
                place = f"{frame.filename}, line {frame.lineno}"
                return f"{place}: `{frame.line}`: {kind}{' '.join(str(error).split())}"
        cause = cause.__cause__
    return None


def _is_own(file: Path, folder: Path) -> bool:
    is_installed = "site-packages" in file.parts or file.is_relative_to(PACKAGE)
    return file.is_relative_to(folder) and not is_installed
