"""Compiles a scan with the XLA options that suit many small steps on a CPU."""

import functools
from collections.abc import Callable
from typing import Any

import jax

CPU_OPTIONS = {
    # Handing half of a step to another thread takes longer than the step.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    # This library sums over a short axis several times slower than XLA's own loops.
    "xla_cpu_experimental_ynn_fusion_type": "",
}


def compiled_scan(scan: Callable[..., Any]) -> Any:
    """`scan` under `jit`, with its first argument, the state, updated in place."""
    return jax.jit(scan, donate_argnums=0, compiler_options=_options() or None)


@functools.cache
def _options() -> dict[str, Any]:
    if jax.default_backend() != "cpu":
        return {}
    return {name: value for name, value in CPU_OPTIONS.items() if _is_known(name, value)}


def _is_known(name: str, value: str) -> bool:
    """XLA's options come and go between releases, and these change only the speed."""
    try:
        jax.jit(lambda: 0, compiler_options={name: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
