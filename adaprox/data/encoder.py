"""The whole way from a file to features, as fitted on the training rows."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
from pydantic import Field, ValidationError

from adaprox.core.errors import InputError
from adaprox.core.schema import Schema
from adaprox.data.features.gaussian import GaussianKernel
from adaprox.data.features.whole_table import TableFeatures
from adaprox.data.readers import MatrixReader, Reader, TableReader, as_matrix
from adaprox.data.records import Matrix, Table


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

    @property
    def width(self) -> int:
        """The number of features."""
        return len(self.kernel.centers) if self.kernel else self._width_before_kernel

    @property
    def _width_before_kernel(self) -> int:
        if self.table:
            return self.table.width
        assert isinstance(self.reader, MatrixReader)
        return self.reader.width

    def read(self, path: Path | str) -> Matrix:
        """The features of each data row of a file, which need not hold labels."""
        return self.encode(self.reader.read(Path(path)).inputs)

    def transform(self, array: Any) -> Matrix:
        """The features of the rows of a NumPy array or a SciPy sparse matrix."""
        if isinstance(self.reader, TableReader):
            raise InputError("this model was trained on a table, so it reads files, not arrays")
        return self.encode(self.reader.conform(as_matrix(array, "features"), "features"))

    def encode(self, inputs: Matrix | Table) -> Matrix:
        """The features of inputs that come from this encoder's reader."""
        if isinstance(inputs, Table):
            assert self.table
            inputs = self.table.transform(inputs)
        return self.kernel.transform(inputs) if self.kernel else inputs

    def to_stored(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """A description for JSON, and the arrays that go with it."""
        width = self.kernel.width if self.kernel else None
        description = _Description(reader=self.reader, table=self.table, kernel_width=width)
        arrays = {"kernel_centers": self.kernel.centers} if self.kernel else {}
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
        if stored.kernel_width is None:
            return encoder
        centers = as_matrix(arrays.get("kernel_centers"), "the stored kernel centers")
        if centers.shape[1] != encoder.width:
            raise _damaged("its kernel centers have the wrong shape")
        return cls(stored.reader, stored.table, GaussianKernel(centers, stored.kernel_width))


def _damaged(cause: str) -> InputError:
    return InputError(f"the stored encoder is damaged: {cause}")
