"""Reads and writes a tree of arrays as Orbax's `StandardCheckpointer` does, with TensorStore.

Orbax itself would bring cloud storage clients and gRPC into every install of the command.
"""

import json
from collections import Counter
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.tree_util import KeyPath, SequenceKey, keystr

from adaprox.core.precision import PyTree

_HANDLER = "orbax.checkpoint._src.handlers.standard_checkpoint_handler.StandardCheckpointHandler"
_EMPTY: dict[str, Any] = {"None": type(None), "Dict": dict, "List": list, "Tuple": tuple}
_SEQUENCE_KEY, _DICT_KEY = 1, 2


def clashing_names(tree: PyTree) -> list[str]:
    """An array is stored under its keys joined by dots, which two arrays may have in common."""
    return _repeated([_words(path) for path, _ in jax.tree.leaves_with_path(tree)])


def write_tree(folder: Path, tree: PyTree, header: dict[str, Any]) -> None:
    """Into a new folder. The tree is a container, and holds no empty array."""
    folder.mkdir()
    entries = {}
    for path, leaf in jax.tree.leaves_with_path(tree, lambda x: bool(_kind_of_empty(x))):
        words, empty = _words(path), _kind_of_empty(leaf)
        kinds = (_SEQUENCE_KEY if isinstance(key, SequenceKey) else _DICT_KEY for key in path)
        entries[str(words)] = {
            "key_metadata": [{"key": k, "key_type": t} for k, t in zip(words, kinds, strict=True)],
            "value_metadata": {
                "value_type": empty or "np.ndarray",
                "skip_deserialize": bool(empty),
            },
        }
        if not empty:
            store = _open(folder, words, create=True, shape=leaf.shape, dtype=leaf.dtype)
            store.write(leaf).result()
    index = {"tree_metadata": entries, "use_ocdbt": True, "use_zarr3": False}
    about = {"item_handlers": _HANDLER, "custom_metadata": header}
    (folder / "_METADATA").write_bytes(json.dumps(index).encode())
    (folder / "_CHECKPOINT_METADATA").write_bytes(json.dumps(about).encode())
    (folder / "commit_success.txt").touch()


def read_header(folder: Path) -> Any:
    return json.loads((folder / "_CHECKPOINT_METADATA").read_bytes())["custom_metadata"]


def read_tree(folder: Path) -> PyTree:
    """As dictionaries and lists of NumPy arrays."""
    root: dict[Any, Any] = {}
    stored = []
    for entry in json.loads((folder / "_METADATA").read_bytes())["tree_metadata"].values():
        keys, value = entry["key_metadata"], entry["value_metadata"]
        *parents, last = (
            int(k["key"]) if k["key_type"] == _SEQUENCE_KEY else k["key"] for k in keys
        )
        node = root
        for key in parents:
            node = node.setdefault(key, {})
        if value["skip_deserialize"]:
            node[last] = _EMPTY.get(value["value_type"], _EMPTY["None"])()
        else:
            stored.append(tuple(key["key"] for key in keys))
            node[last] = np.asarray(_open(folder, stored[-1], read=True).read().result())
    if clashes := _repeated(stored):
        raise ValueError(f"two arrays were stored as {clashes[0]!r}, and one of them is lost")
    return _with_lists(root)


def _open(folder: Path, words: tuple[str, ...], **options: Any) -> Any:
    import tensorstore  # slow to import

    base = {"driver": "file", "path": f"{folder}/"}
    spec = {"driver": "zarr", "kvstore": {"driver": "ocdbt", "base": base, "path": ".".join(words)}}
    return tensorstore.open(spec, **options).result()


def _words(path: KeyPath) -> tuple[str, ...]:
    return tuple(keystr((key,), simple=True) for key in path)


def _repeated(paths: list[tuple[str, ...]]) -> list[str]:
    return [name for name, count in Counter(map(".".join, paths)).items() if count > 1]


def _kind_of_empty(node: Any) -> str | None:
    return next((name for name, kind in _EMPTY.items() if type(node) is kind and not node), None)


def _with_lists(node: Any) -> Any:
    if not isinstance(node, dict):
        return node
    if node and all(isinstance(key, int) for key in node):
        return [_with_lists(node.get(i)) for i in range(max(node) + 1)]
    return {key: _with_lists(child) for key, child in node.items()}
