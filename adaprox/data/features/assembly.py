"""One matrix from the features of a table's columns, each worked out once for a distinct cell."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from adaprox.core.system.threads import on_all_cores
from adaprox.data.features.hashing import hash_columns
from adaprox.data.limits import check_entries

CELLS_AT_ONCE = 2**18


class Part(NamedTuple):
    features: sparse.csr_array
    codes: np.ndarray | None  # for each row of the table, its row here; None if that is the same


def side_by_side(parts: Sequence[Part], hash_bits: int | None) -> sparse.csr_array:
    """A row of the table is a row of each part, so they are picked in turn from one matrix."""
    stacked = _diagonal([part.features for part in parts])
    firsts = np.cumsum([0, *(part.features.shape[0] for part in parts[:-1])], dtype=np.int32)
    rows = parts[0].features.shape[0] if parts[0].codes is None else len(parts[0].codes)
    in_order, step = np.arange(rows, dtype=np.int32), max(CELLS_AT_ONCE // len(parts), 256)
    codes = [in_order if part.codes is None else part.codes for part in parts]

    def assemble(start: int) -> sparse.csr_array:
        picks = (np.stack([each[start : start + step] for each in codes]) + firsts[:, None]).T
        cells = stacked[picks.ravel()]
        ends = cells.indptr[:: len(parts)].copy()
        block = sparse.csr_array((cells.data, cells.indices, ends), (len(picks), stacked.shape[1]))
        return hash_columns(block, hash_bits) if hash_bits else block

    blocks = list(on_all_cores(assemble, range(0, max(rows, 1), step)))
    check_entries(sum(block.nnz for block in blocks), "the features", "stream the file")
    return sparse.vstack(blocks, format="csr")


def _diagonal(blocks: list[sparse.csr_array]) -> sparse.csr_array:
    """As `block_diag`, which would go through a larger form."""
    edges = np.cumsum([0, *(block.shape[1] for block in blocks)]).tolist()
    kind = np.int32 if edges[-1] < 2**31 else np.int64
    moved = [
        sparse.csr_array(
            (block.data, block.indices.astype(kind) + first, block.indptr),
            (block.shape[0], edges[-1]),
        )
        for block, first in zip(blocks, edges, strict=False)
    ]
    return sparse.vstack(moved, format="csr")
