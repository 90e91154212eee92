"""Finds the rows that belong together: those of one time or one customer, or with equal inputs."""

from collections.abc import Iterable

import numpy as np
import pyarrow.compute as pc

from adaprox.core.errors import InputError
from adaprox.data.cells import Column, as_cells
from adaprox.data.data_keys import DataConfig
from adaprox.data.features.column_kinds import kinds_of
from adaprox.data.features.dates import days_of
from adaprox.data.records import Matrix, Records, Table
from adaprox.data.splitting.holdout import RowGroups


def groups_of(records: Records, config: DataConfig) -> RowGroups | None:
    """Those that the config asks for."""
    if not (name := config.order_by or config.group_by):
        is_asked = config.group_copies
        return RowGroups(first_copies(records, config), "distinct rows") if is_asked else None
    table = records.inputs
    assert isinstance(table, Table)
    if (column := table.column(table.find(name))).is_empty:
        raise InputError(f"{column.origin}: it has no values to split the rows by")
    if config.group_by:
        alone = np.arange(len(column), dtype=np.uint64)
        hashes = _hashes_of_cells([column], len(column))
        return RowGroups(np.where(column.is_missing, alone, hashes), "groups")
    times = times_of(column, config.day_first)
    return RowGroups(np.nan_to_num(times, nan=np.nanmin(times)), "times")


def times_of(column: Column, day_first: bool | None) -> np.ndarray:
    """Its numbers or its dates, with NaN for the missing."""
    try:
        return column.numbers()
    except InputError:
        return days_of(column, day_first)


def first_copies(records: Records, config: DataConfig) -> np.ndarray:
    """For each row, the first with the same inputs. Ignored columns have no say."""
    if isinstance(table := records.inputs, Table):
        kinds = kinds_of(table, records.reserved, config)
        used = (table.columns[name] for name, kind in kinds.items() if kind != "ignore")
        hashes = _hashes_of_cells(used, len(table))
    else:
        hashes = _hashes_of_numbers(table)
    _, firsts, of_rows = np.unique(hashes, return_index=True, return_inverse=True)
    return firsts[of_rows]


def _hashes_of_cells(columns: Iterable[Column], rows: int) -> np.ndarray:
    rng, hashes = np.random.default_rng(0), np.zeros(rows, np.uint64)
    for column in columns:
        cells, codes = column.distinct
        values = pc.utf8_lower(as_cells(cells)).dictionary_encode()
        keys = rng.integers(2**64, size=len(values.dictionary), dtype=np.uint64)
        hashes += keys[values.indices.to_numpy()][codes]
    return hashes


def _hashes_of_numbers(matrix: Matrix) -> np.ndarray:
    rng = np.random.default_rng(0)
    if isinstance(matrix, np.ndarray):  # in integers, as BLAS may round equal rows differently
        keys = rng.integers(2**64, size=matrix.shape[1], dtype=np.uint64)
        return np.einsum("ij,j->i", matrix.view(f"u{matrix.itemsize}"), keys)
    sums = matrix @ rng.standard_normal((matrix.shape[1], 8 // matrix.dtype.itemsize), matrix.dtype)
    return sums.view(np.uint64).ravel()
