"""Adaptive, proximal online optimisation for JAX, as Optax gradient transformations."""

import importlib as _importlib
from typing import TYPE_CHECKING, Any

from adaprox import _pickled_names

_pickled_names.install()

if TYPE_CHECKING:
    from adaprox import llm as llm
    from adaprox._library import *  # noqa: F403
else:
    # JAX is loaded at the first use of a name, so that `--help` and `predict` can do without it.
    def __getattr__(name: str) -> Any:
        if name == "llm":  # it needs an extra, so nothing else imports it
            return _importlib.import_module("adaprox.llm")
        if name == "__all__" or not name.startswith("_"):
            library = vars(_importlib.import_module("adaprox._library"))
            if "__all__" in library:  # unless it is the library itself that asks, while it loads
                globals().update({key: library[key] for key in ("__all__", *library["__all__"])})
        if name not in globals():
            raise AttributeError(f"module 'adaprox' has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        __getattr__("__all__")
        return list(globals())
