"""The hashing trick: any number of features, in a model of fixed size."""

import numpy as np
from scipy import sparse

_GOLDEN_RATIO = np.uint64(0x9E3779B97F4A7C15)


def hash_columns(matrix: sparse.csr_array, bits: int) -> sparse.csr_array:
    """Scatter the columns over 2**bits by Fibonacci hashing, adding those that collide."""
    indices = (matrix.indices.astype(np.uint64) * _GOLDEN_RATIO) >> np.uint64(64 - bits)
    hashed = sparse.csr_array(
        (matrix.data.copy(), indices.astype(np.int32), matrix.indptr.astype(np.int32)),
        shape=(matrix.shape[0], 2**bits),
    )
    hashed.sum_duplicates()
    return hashed
