"""Models of at most so many bytes."""

import math
from collections.abc import Sequence
from numbers import Real

from adaprox.core.layout import Layout
from adaprox.core.masks import Mask
from adaprox.core.precision import PyTree
from adaprox.formats.format import Format
from adaprox.formats.names import format_named
from adaprox.geometry.sets.quantized import Quantized, quantized
from adaprox.geometry.terms import Constraint

# ggml's types, less those that another of their size always beats.
GGUF_FORMATS = (
    *("q2_k", "q3_k", "iq4_xs", "iq4_nl", "q4_k", "q4_1"),
    *("q5_0", "q5_k", "q5_1", "q6_k", "q8_0"),
)
MOST_FORMATS = 64


class SizeBudget(Constraint):
    name = "size_budget"
    is_convex = False

    def __init__(
        self,
        size: int,
        quantizers: list[Quantized],
        overhead: int | None,
        layout: Layout | None,
        mask: Mask,
    ) -> None:
        super().__init__(mask=mask, layout=layout)
        self.size, self.quantizers, self.overhead = size, quantizers, overhead

    def _own_view_of(self, layout: Layout | None) -> Layout | None:
        return layout and layout.with_tables_as_kernels()

    def project(self, point: PyTree, metric: PyTree) -> PyTree:
        raise TypeError(
            "size_budget chooses formats by a loss, so only adaprox.compress takes it. To train "
            "on, give quantized the formats that it chose"
        )


def size_budget(
    size: float,
    *,
    formats: Sequence[str | Format] = GGUF_FORMATS,
    group_size: int | None = None,
    overhead: int | None = None,
    layout: Layout | None = None,
    mask: Mask = None,
) -> Constraint:
    """A format for each kernel and table, so that the whole model takes at most `size` bytes.

    It is for `compress(..., encode=True)`, which estimates what each format would cost the loss on
    each leaf, and solves that knapsack problem. A leaf stays in floats if no format fits its
    inputs, or if there is room.

    Args:
        size: in bytes. It counts each quantised leaf's `blocks()`, all the other arrays as they
            are, and the `overhead`.
        formats: to choose among, as in `quantized`. By default they are ggml's types.
        group_size: for the formats that have none of their own, such as `"int4"`.
        overhead: the bytes that the file needs beside the weights. By default, enough for
            `np.savez(file, **adaprox.pack(encoded))`.
        layout: from `adaprox.layout`. By default it is that of the loss.
        mask: which kernels and tables may be quantised, as in `l1`.

    Examples:
        >>> import adaprox, jax, jax.numpy as jnp
        >>> w, x = jax.random.normal(jax.random.key(0), (2, 64, 64))
        >>> budget = adaprox.size_budget(3000, formats=["q4_0", "q5_0", "q8_0"], overhead=0)
        >>> options = {"encode": True, "quick": True, "progress": False}
        >>> encoded = adaprox.compress(lambda w, x: jnp.sin(x @ w).sum(), w, [x], budget, **options)
        >>> encoded.format, encoded.blocks().size
        (q5_0, 2816)
    """
    for name, value in {"size": size, "overhead": overhead or 0}.items():
        if isinstance(value, bool) or not (isinstance(value, Real) and 0 <= value < math.inf):
            raise ValueError(f"the {name} of size_budget must be a number of bytes, got {value!r}")
    if not isinstance(formats, list | tuple) or not 0 < len(formats) <= MOST_FORMATS:
        raise ValueError(
            f'size_budget takes a list of 1 to {MOST_FORMATS} formats, such as ["q4_0", "q8_0"], '
            f"got {formats!r}"
        )
    quantizers = []
    for each in (format_named(x) if isinstance(x, str) else x for x in formats):
        quantizer = quantized(
            format=each, group_size=getattr(each, "group_size", None) or group_size
        )
        assert isinstance(quantizer, Quantized)
        quantizers.append(quantizer)
    return SizeBudget(int(size), quantizers, overhead and math.ceil(overhead), layout, mask)
