"""How many threads the factors and the triangular solves take on a CPU.

JAX hands those to SciPy's BLAS. Its threads spin while they wait for each other and for the next
call, on the very cores that XLA and other programs need. So each must get work that is worth that.
"""

import importlib
from contextlib import AbstractContextManager
from typing import Any

from threadpoolctl import ThreadpoolController

WORTH_A_THREAD = 10**10  # multiplications in one call, which take about a fifth of a second


def blas_threads_for(inputs: int, outputs: int) -> AbstractContextManager[Any]:
    importlib.import_module("scipy.linalg")  # JAX would load it too late
    blas = ThreadpoolController().select(user_api="blas")
    wanted = max(inputs**2 * max(inputs // 3, outputs) // WORTH_A_THREAD, 1)
    return blas.limit(limits=min([wanted, *(each["num_threads"] for each in blas.info())]))
