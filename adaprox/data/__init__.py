"""From files, public data sets and arrays to features and targets.

A reader turns a file into `Records`, still as the file spelt them. `load` splits those, fits
`Labels` and an `Encoder` on the training part, and gives `Examples` that are ready to train on.
"""

from adaprox.data.data_keys import DataConfig
from adaprox.data.dataset import from_arrays, load
from adaprox.data.encoder import Encoder
from adaprox.data.examples import Dataset, Examples
from adaprox.data.labels import Labels
from adaprox.data.stream import StreamedDataset, load_stream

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
