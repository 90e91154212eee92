"""The whole way from a file to features, as fitted on the training rows."""

from collections.abc import Sequence
from dataclasses import astuple, dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
from pydantic import Field, ValidationError

from adaprox.core.errors import InputError
from adaprox.core.schema import Schema
from adaprox.data.data_keys import File, Frame, is_frame
from adaprox.data.features.gaussian import GaussianKernel
from adaprox.data.features.scaling import Scaling
from adaprox.data.features.whole_table import TableFeatures
from adaprox.data.files import require_room
from adaprox.data.readers import MatrixReader, Reader, TableReader, VowpalReader
from adaprox.data.readers.arrays import as_matrix
from adaprox.data.readers.vowpal import NEEDS_NO_WEIGHT
from adaprox.data.records import Matrix, Records, Table, join
from adaprox.data.spelling import fold

_SCALING = ("scaled_columns", "scaled_offsets", "scaled_units")


class _Description(Schema):
    reader: Reader = Field(discriminator="kind")
    table: TableFeatures | None
    kernel_width: float | None = Field(gt=0)


@dataclass(frozen=True)
class Encoder:
    """Gives new files and arrays the features that the training rows got."""

    reader: Reader
    table: TableFeatures | None = None
    kernel: GaussianKernel | None = None
    scaling: Scaling | None = None

    @property
    def width(self) -> int:
        """The number of features."""
        return len(self.kernel.centers) if self.kernel else self._inputs.width

    @property
    def _inputs(self) -> Any:
        """What knows the features before any kernel."""
        return self.table or self.reader

    def feature_name(self, position: int) -> str:
        """Such as `city: paris`."""
        return f"center {position}" if self.kernel else self._inputs.feature_name(position)

    def read(self, path: Path | str) -> Matrix:
        """The features of each data row of a file, which need not hold labels."""
        return self.transform(Path(path))

    def transform(self, array: Any) -> Matrix:
        """The features of the rows of a NumPy array, a SciPy sparse matrix or a DataFrame."""
        return self.encode(self.records(array).inputs)

    def records(self, inputs: Any) -> Records:
        """Each row of a file, an array or a DataFrame, before it is encoded."""
        if isinstance(inputs, str | Path):
            return self.reader.read(Path(inputs), every_row=True)
        if isinstance(self.reader, MatrixReader):
            return Records(
                "features", self.reader.conform(as_matrix(inputs, "features"), "features")
            )
        if not is_frame(inputs):
            raise InputError(
                "this model was trained on a table, so it reads files or DataFrames, not arrays"
            )
        return self.reader.read(Frame(inputs))

    def encode(self, inputs: Matrix | Table) -> Matrix:
        """The features of inputs that come from this encoder's reader."""
        if isinstance(inputs, Table):
            assert self.table
            inputs = self.table.transform(inputs)
        if self.scaling:
            inputs = self.scaling.transform(inputs)
        inputs = inputs.astype(np.float32, copy=False)
        return self.kernel.transform(inputs) if self.kernel else inputs

    def doubts(self, records: Records) -> list[str]:
        """Notes on the columns and the rows that tell the model little."""
        if not self.table or not isinstance(records.inputs, Table):
            return []
        return self.table.silent_columns(records.inputs) + self.table.silent_rows(records.inputs)

    def to_stored(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """A description for JSON, and the arrays that go with it."""
        width = self.kernel.width if self.kernel else None
        description = _Description(reader=self.reader, table=self.table, kernel_width=width)
        arrays = {"kernel_centers": self.kernel.centers} if self.kernel else {}
        if self.scaling:
            arrays |= dict(zip(_SCALING, astuple(self.scaling), strict=True))
        return description.model_dump(mode="json"), arrays

    @classmethod
    def from_stored(cls, description: dict[str, Any], arrays: dict[str, np.ndarray]) -> Self:
        try:
            stored = _Description.model_validate(description)
        except ValidationError as error:
            first = error.errors()[0]
            raise _damaged(f"{'.'.join(map(str, first['loc']))}: {first['msg']}") from None
        if isinstance(stored.reader, TableReader) != bool(stored.table):
            raise _damaged("its reader and its features do not go together")
        encoder = cls(stored.reader, stored.table)
        if _SCALING[0] in arrays:
            columns, offsets, units = (arrays[name] for name in _SCALING)
            is_sound = columns.dtype.kind == "i" and columns.shape == offsets.shape == units.shape
            if not (is_sound and ((columns >= 0) & (columns < encoder.width) & (units > 0)).all()):
                raise _damaged("its columns' units do not fit its features")
            encoder = replace(encoder, scaling=Scaling(columns, offsets, units))
        if stored.kernel_width is None:
            return encoder
        centers = as_matrix(arrays.get("kernel_centers"), "the stored kernel centers")
        if centers.shape[1] != encoder.width:
            raise _damaged("its kernel centers have the wrong shape")
        return replace(encoder, kernel=GaussianKernel(centers, stored.kernel_width))


def read_files(reader: Reader, files: Sequence[File]) -> Records:
    for file in files:
        require_room(file)
    return join(list(map(reader.read, files)))


def with_weight(encoder: Encoder, name: str) -> Encoder:
    """It reads the rows' weights from this column of a table, or this array of an .npz file."""
    if isinstance(encoder.reader, VowpalReader):
        raise InputError(NEEDS_NO_WEIGHT)
    return replace(encoder, reader=encoder.reader.model_copy(update={"weight": fold(name)}))


def grown(encoder: Encoder, files: Sequence[File]) -> tuple[Encoder, Records, np.ndarray]:
    """The encoder with these files' new features, their rows, and each old feature's new place."""
    reader, places = encoder.reader, np.arange(encoder.width)
    if encoder.kernel:
        return encoder, read_files(reader, files), places
    if isinstance(reader, TableReader):
        records = read_files(reader, files)
        assert encoder.table and isinstance(records.inputs, Table)
        table, places = encoder.table.grown(records.inputs)
        return replace(encoder, table=table), records, places
    reader, records = reader.grown(files)
    scaling = encoder.scaling and encoder.scaling.grown(records.inputs)
    return replace(encoder, reader=reader, scaling=scaling), records, places


def _damaged(cause: str) -> InputError:
    return InputError(f"the stored encoder is damaged: {cause}")
