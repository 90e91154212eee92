"""What the subcommands that apply a stored model to a file share."""

import argparse
import sys
from dataclasses import replace

from adaprox.core.system.console_text import printable
from adaprox.data.readers import MatrixReader
from adaprox.data.records import Records
from adaprox.linear.model import LinearModel, load_model


def model_and_rows(options: argparse.Namespace, every_row: bool) -> tuple[LinearModel, Records]:
    model = load_model(options.run_dir)
    if isinstance(reader := model.encoder.reader, MatrixReader):
        reader = reader.with_base(options.index_base)
        model = replace(model, encoder=replace(model.encoder, reader=reader))
    records = reader.read(options.file, every_row)
    for doubt in () if options.quiet else records.doubts:
        print(f"adaprox: {printable(doubt)}", file=sys.stderr)
    return model, records
