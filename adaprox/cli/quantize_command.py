"""`adaprox quantize`: from a checkpoint to a quantised file that a runtime loads."""

import argparse
import functools
import re
from collections import Counter
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from decimal import Decimal
from pathlib import Path
from typing import Any

import gguf
import jax
import numpy as np
from huggingface_hub.utils import disable_progress_bars

import adaprox
from adaprox.compression.one_shot.compression import Compression
from adaprox.core.errors import InputError
from adaprox.core.journal import Journal, remove_journal
from adaprox.core.system.console_text import printable, text_table
from adaprox.core.system.freed_memory import release_freed_memory
from adaprox.formats.quantized_array import is_quantized
from adaprox.geometry.terms import Constraints
from adaprox.llm import calibration, checkpoints, gguf_writing, types
from adaprox.llm.architecture import Architecture
from adaprox.llm.compressed_tensors import require_folder
from adaprox.llm.model import Checkpoint, Model

HELD_OUT = 4  # rows
UNITS = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "ki": 2**10, "mi": 2**20, "gi": 2**30}


def execute(options: argparse.Namespace) -> None:
    out, is_loud = options.out.expanduser(), not options.quiet
    is_gguf = checkpoints.is_gguf(out)
    kind = (options.type or ("iq4_nl" if is_gguf else "int4")).lower()
    types.require_type(kind, is_gguf)
    size = None if options.size is None else _bytes_in(options.size, is_gguf)
    if options.tokens < 1 or options.seed < 0:
        raise InputError("--tokens must be at least 1, and --seed at least 0")
    work, texts = _work_folder(options.work, out), list(map(_text_of, options.text))
    if options.quiet:
        disable_progress_bars()
    source = _source_for(options.model, is_gguf)
    choices = _choices(source.architecture, kind) if size is None else {}
    model = checkpoints.loaded(source, dtype=None)

    blank = np.zeros(calibration.row_length(model), np.int32)
    count = -(-options.tokens // len(blank))
    own = list(calibration.rows_of(model, texts, count)) if texts else []
    loss = functools.partial(calibration.next_token_loss, model)
    layout = adaprox.layout(loss, model.params, blank)
    sets = types.sets_of(choices, layout) if size is None else _budget(model, size, layout)
    with _on_all_devices():  # it refuses a size, or a run that cannot fit, before any sampling
        Compression(loss, model.params, [blank] * (count + len(own)), sets, encode=True, mend=True)

    samples = _samples(model, HELD_OUT + count, options.seed, Journal(work), is_loud)
    held_out, rows = samples[:HELD_OUT], [*samples[HELD_OUT:], *own]
    release_freed_memory()
    with _on_all_devices():
        encoded = adaprox.compress(
            loss, model.params, rows, sets, progress=is_loud, encode=True, resume=work
        )
        checkpoints.save(model, encoded, out)
    if not options.work:
        remove_journal(work)

    if size is not None:
        print(_formats(model.architecture, encoded))
    written = sum(x.stat().st_size for x in ([out] if is_gguf else out.rglob("*")))
    print(f"{printable(str(out))}: {written:,} bytes", flush=True)
    try:
        jax.clear_caches()  # each type and shape has had a solver, of some 50 MB
        release_freed_memory()
        ours = calibration.divergence(model, encoded, held_out)
        encoded = jax.eval_shape(lambda x: x, encoded)  # the rounded model needs its codes' room
        release_freed_memory()
        plain = calibration.divergence(model, calibration.rounded(model.params, encoded), held_out)
    except KeyboardInterrupt:  # nothing is left to go on with
        print("The output is complete. Only its KL divergence was not measured.")
        return
    print(f"KL divergence on held-out samples: {ours:.4f}, against plain rounding's {plain:.4f}")


def _work_folder(given: Path | None, out: Path) -> Path:
    """It fails now, and not after the work, if either cannot be written."""
    work = given.expanduser() if given else out.with_name(f"{out.name}.unfinished")
    if work.is_file() or work.resolve().is_relative_to(out.resolve()):
        raise InputError(f"{work} must be a folder for the work, and lie outside {out}")
    for path in (out, work / "trial") if given else (out,):
        with checkpoints.staged(path):
            pass
    return work


def _source_for(name: str, is_gguf: bool) -> Checkpoint:
    """It refuses one of which that kind of output cannot be written."""
    source = checkpoints.source_of(name)
    if is_gguf:
        source.describe(gguf.GGUFWriter(None, source.architecture.family))
    else:
        require_folder(source, is_encoded=True).tokenizer()
    return source


def _bytes_in(size: str, is_gguf: bool) -> int:
    if not is_gguf:
        raise InputError("--size chooses among ggml's types, so it needs a .gguf file")
    found = re.fullmatch(r"(\d+\.?\d*|\.\d+)(e\d\d?)? *((?:[kmg]i?)?)b?", size.strip().lower())
    if not found:
        raise InputError(f"--size takes bytes, as in 90MB, 1.5GB or 4GiB, and not {size!r}")
    return int(Decimal(found[1] + (found[2] or "")) * UNITS[found[3]])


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


def _budget(model: Model, size: int, layout: adaprox.Layout) -> Constraints:
    overhead = gguf_writing.most_overhead(model.source, checkpoints.tensors_of(model.params))
    return adaprox.size_budget(size, overhead=overhead, layout=layout, mask="^(?!position_embd)")


def _on_all_devices() -> AbstractContextManager[Any]:
    devices = np.array(jax.local_devices())
    mesh = jax.sharding.Mesh(devices, "all", (jax.sharding.AxisType.Auto,))
    return jax.set_mesh(mesh) if len(devices) > 1 else nullcontext()


def _samples(model: Model, rows: int, seed: int, journal: Journal, is_loud: bool) -> np.ndarray:
    shape = replace(model.architecture, biased=frozenset())  # a set has no fixed order
    settings = repr((shape, model.source.special_ids(), rows, seed))
    journal = journal.under([settings, *jax.tree.leaves(model.params)])
    draw = functools.partial(calibration.own_samples, model, rows, seed, is_loud)
    return journal.once("samples", lambda: {"rows": draw()})["rows"]


def _formats(model: Architecture, encoded: Any) -> str:
    """A table of the blocks' matrices, and a line for each of the others."""
    tensors = checkpoints.tensors_of(encoded)
    names = {k: x.format.name if is_quantized(x) else "floats" for k, x in tensors.items()}
    parts = [part for part, shape in model.block_shapes.items() if len(shape) == 2]
    rows = [[str(i), *(names[f"blk.{i}.{x}.weight"] for x in parts)] for i in range(model.layers)]
    ends = (x for x in ("token_embd", "output") if f"{x}.weight" in names)
    table = text_table([["layer", *parts], *rows], 1 + len(parts))
    return "\n".join([table, *(f"{x}: {names[f'{x}.weight']}" for x in ends)])
