"""The data functions of `adaprox.data`, under their other public path."""

from adaprox.data import (
    DataConfig,
    Dataset,
    Encoder,
    Examples,
    Labels,
    StreamedDataset,
    from_arrays,
    load,
    load_stream,
)

__all__ = [
    "DataConfig",
    "Dataset",
    "Encoder",
    "Examples",
    "Labels",
    "StreamedDataset",
    "from_arrays",
    "load",
    "load_stream",
]
__path__: list[str] = []  # so that Python asks `_old_paths` for modules below this one
