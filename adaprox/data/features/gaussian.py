"""Gaussian-kernel features."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from adaprox.data.data_keys import KernelConfig
from adaprox.data.limits import check_entries
from adaprox.data.records import Matrix

_BLOCK_ENTRIES = 2**22


@dataclass(frozen=True)
class GaussianKernel:
    """Maps a row a to exp(−‖a − b‖² / width), for each b of the centers."""

    centers: np.ndarray
    width: float

    @classmethod
    def fit(cls, inputs: Matrix, config: KernelConfig, seed: int) -> Self:
        count = min(config.centers, inputs.shape[0])
        check_entries(count * inputs.shape[1], "the kernel's centers", "lower `kernel.centers`")
        rows = np.random.default_rng(seed).choice(inputs.shape[0], count, replace=False)
        return cls(_dense(inputs[np.sort(rows)]), config.width)

    def transform(self, inputs: Matrix) -> np.ndarray:
        shape = (inputs.shape[0], len(self.centers))
        check_entries(shape[0] * shape[1], "the kernel features", "lower `kernel.centers`")
        features = np.empty(shape, np.float32)
        # In float64, since ‖a‖² + ‖b‖² − 2a·b cancels badly for points far from the origin.
        centers = self.centers.astype(np.float64)
        center_norms = np.square(centers).sum(axis=1)
        step = max(1, _BLOCK_ENTRIES // max(centers.shape))
        for start in range(0, len(features), step):
            block = _dense(inputs[start : start + step]).astype(np.float64)
            distances = (-2 * block) @ centers.T
            distances += center_norms
            distances += np.square(block).sum(axis=1, keepdims=True)
            features[start : start + step] = np.exp(distances.clip(min=0) / -self.width)
        return features


def _dense(matrix: Matrix) -> np.ndarray:
    return matrix.toarray() if isinstance(matrix, sparse.csr_array) else matrix
