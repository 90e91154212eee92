"""The names and the options that Numba does not document, and that no public one replaces."""

from typing import Any

from numba.core import cgutils
from numba.core.typeconv import Conversion

__all__ = ["INLINED", "LEAN", "Conversion", "cgutils"]

# With no reference counts there is less to compile, so callers bring all the arrays.
LEAN: dict[str, Any] = {"_nrt": False, "no_cfunc_wrapper": True, "no_rewrites": True}
INLINED: dict[str, Any] = {"no_cpython_wrapper": True, "forceinline": True}
