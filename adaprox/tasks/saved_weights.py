"""A run's chosen weights, as an Orbax checkpoint."""

from collections import Counter
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from adaprox.core.errors import InputError
from adaprox.core.precision import PyTree
from adaprox.core.storage import FORMAT_VERSION, require_known_version
from adaprox.tasks.named_arrays import ModelStructure, Named, by_path
from adaprox.tasks.task import Task

WEIGHTS = "weights"


def require_distinct_names(tree: PyTree) -> None:
    """Orbax stores an array under its keys joined by dots, and would keep one of two namesakes."""
    paths = (path for path, _ in jax.tree.leaves_with_path(tree))
    names = Counter(jax.tree_util.keystr(path, simple=True, separator=".") for path in paths)
    if clashes := [name for name, count in names.items() if count > 1]:
        raise InputError(
            f"two leaves of the parameters would both be saved as {clashes[0]!r}; "
            "take the dots out of the keys"
        )


def save_weights(folder: Path, structure: ModelStructure, arrays: Named) -> None:
    # Orbax stores no empty array, and none that stands alone.
    tree = structure.nested({name: np.asarray(x) for name, x in arrays.items() if x.size})
    is_bare = isinstance(tree, np.ndarray)
    header = {"format_version": FORMAT_VERSION, "is_bare": is_bare}
    path = (folder / WEIGHTS).absolute()
    try:
        with _checkpointer() as checkpointer:
            checkpointer.save(path, [tree] if is_bare else tree, force=True, custom_metadata=header)
    except (OSError, ValueError) as error:
        raise InputError(
            f"cannot write {path}: {str(error).splitlines()[0]}. Nothing that was saved is lost: "
            "mend that, and start the same command again"
        ) from None


def load_weights(run: str | Path, task: Task | None = None) -> Any:
    """The weights that a sweep over a `Task` chose, with their state.

    Args:
        run: the run's folder.
        task: gives them the type that its `init` gives, such as an NNX model, which is then in
            evaluation mode. Without it they come as dictionaries and lists of arrays.

    Examples:
        >>> import tempfile, numpy as np
        >>> from adaprox.runner import Task, load_weights, run
        >>> rows, loss = np.full(8, 3.0), lambda params, y: ((params["w"] - y) ** 2).mean()
        >>> task = Task(lambda key: {"w": np.zeros(1)}, loss, train=rows, validation=rows)
        >>> config = {"algorithms": [{"name": "optax.sgd", "learning_rate": 0.5}], "plots": []}
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     _ = run(config, task, out=folder)
        ...     print(load_weights(folder)["w"])
        [3.]
    """
    path = Path(run, WEIGHTS).absolute()
    if not path.is_dir():
        raise InputError(f"{run} holds no {WEIGHTS}; if its run was stopped, start it again")
    try:
        with _checkpointer() as checkpointer:
            header, tree = checkpointer.metadata(path).custom_metadata, checkpointer.restore(path)
        require_distinct_names(tree)  # adaprox 0.2 saved such a tree
    except Exception as error:  # Orbax wraps what it meets in a bare Exception
        raise InputError(f"{path} is damaged ({str(error).splitlines()[0]:.200})") from None
    require_known_version(header, path)
    tree = jax.tree.map(jnp.asarray, tree[0] if header["is_bare"] else tree)
    if task is None:
        return tree
    model = task.init(jax.random.key(0))
    structure, saved = ModelStructure(model), by_path(tree)
    wanted = {name: x for name, x in structure.arrays(model).items() if x.size}
    for name in {**wanted, **saved}:
        ours, theirs = (x[name].shape if name in x else "absent" for x in (saved, wanted))
        if ours != theirs:
            raise InputError(f"the leaf {name!r} is {ours} in {path}, and {theirs} in the task")
    return structure.model(saved)


def _checkpointer() -> Any:
    import orbax.checkpoint as ocp  # slow to import

    me = jax.process_index()  # by default it would wait for the other processes
    alone = ocp.options.MultiprocessingOptions(primary_host=me, active_processes={me})
    return ocp.StandardCheckpointer(multiprocessing_options=alone)
