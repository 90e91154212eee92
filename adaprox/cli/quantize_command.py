"""`adaprox quantize`: from a checkpoint to a quantised file that a runtime loads."""

import argparse
import functools
from collections import Counter
from pathlib import Path

import gguf
import numpy as np
from huggingface_hub.utils import disable_progress_bars

import adaprox
from adaprox.core.errors import InputError
from adaprox.core.system.console_text import printable
from adaprox.llm import calibration, checkpoints, types
from adaprox.llm.architecture import Architecture
from adaprox.llm.compressed_tensors import require_folder

HELD_OUT = 4  # rows
BATCH = 2  # rows


def execute(options: argparse.Namespace) -> None:
    out, is_loud = options.out.expanduser(), not options.quiet
    is_gguf = checkpoints.is_gguf(out)
    kind = (options.type or ("iq4_nl" if is_gguf else "int4")).lower()
    types.require_type(kind, is_gguf)
    if options.tokens < 1 or options.seed < 0:
        raise InputError("--tokens must be at least 1, and --seed at least 0")
    with checkpoints.staged(out):  # to fail now, and not after the work
        pass
    texts = list(map(_text_of, options.text))
    if options.quiet:
        disable_progress_bars()
    source = checkpoints.source_of(options.model)
    if is_gguf:  # either refuses what cannot be written
        source.describe(gguf.GGUFWriter(None, source.architecture.family))
    else:
        require_folder(source, is_encoded=True).tokenizer()
    choices = _choices(source.architecture, kind)
    model = checkpoints.loaded(source)

    count = BATCH * -(-options.tokens // (BATCH * calibration.row_length(model)))
    own = [calibration.rows_of(model, texts, count)] if texts else []
    samples = calibration.own_samples(model, HELD_OUT + count, options.seed, is_loud)
    held_out, parts = samples[:HELD_OUT], [samples[HELD_OUT:], *own]
    # Batches of one shape share their programs, and an odd length loses its last token to that.
    rows = np.concatenate([part[:, : samples.shape[1]] for part in parts])
    batches = list(np.resize(rows, (-(-len(rows) // BATCH), BATCH, rows.shape[1])))
    loss = functools.partial(calibration.next_token_loss, model)
    sets = types.sets_of(choices, adaprox.layout(loss, model.params, batches[0]))
    encoded = adaprox.compress(loss, model.params, batches, sets, progress=is_loud, encode=True)
    checkpoints.save(model, encoded, out)

    rounded = adaprox.prox(model.params, 1.0, constraint=sets)
    ours, plain = calibration.divergences(model, [adaprox.decode(encoded), rounded], held_out)
    size = sum(x.stat().st_size for x in ([out] if is_gguf else out.rglob("*")))
    print(f"{printable(str(out))}: {size:,} bytes")
    print(f"KL divergence on held-out samples: {ours:.4f}, against plain rounding's {plain:.4f}")


def _text_of(path: Path) -> str:
    try:
        text = path.expanduser().read_text(encoding="utf-8-sig")
    except UnicodeError:
        text = None
    if text is None or "\0" in text:
        raise InputError(f"{path} is not text in UTF-8: save it in that encoding")
    if not text.strip():
        raise InputError(f"{path} is empty")
    return text


def _choices(model: Architecture, kind: str) -> dict[str, types.Choice]:
    """It says which matrices the type does not fit."""
    wanted, shapes = types.wanted(model, kind), model.shapes
    found = {name: types.nearest(choice, shapes[name][1]) for name, choice in wanted.items()}
    if not any(choice.format for choice in found.values()):
        raise InputError(
            f"no type fits the model, as 32 does not divide its width of {model.width}"
        )
    changes = Counter((wanted[x], shapes[x][1], found[x]) for x in found if found[x] != wanted[x])
    for (asked, inputs, given), count in changes.items():
        matrices = "1 matrix gets" if count == 1 else f"{count} matrices get"
        print(f"{asked} does not fit {inputs:,} inputs, so {matrices} {given}", flush=True)
    return found
