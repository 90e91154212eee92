"""Gaussian-kernel features."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from adaprox.data.data_keys import KernelConfig
from adaprox.data.limits import check_entries
from adaprox.data.records import Matrix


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
        return cls(sparse.csr_array(inputs[np.sort(rows)]).toarray(), config.width)

    def transform(self, inputs: Matrix) -> np.ndarray:
        from sklearn.metrics.pairwise import rbf_kernel  # slow to import

        entries = inputs.shape[0] * len(self.centers)
        check_entries(entries, "the kernel features", "lower `kernel.centers`")
        return rbf_kernel(inputs, self.centers, 1 / self.width).astype(np.float32, copy=False)
