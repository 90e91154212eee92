"""Refuses a run that cannot fit in memory, before it starts."""

import math

import jax
import numpy as np

from adaprox.compression.one_shot.calibration import Calibration
from adaprox.compression.one_shot.placement import is_mapped
from adaprox.compression.one_shot.plan import Plan
from adaprox.compression.one_shot.stream import Route
from adaprox.core.errors import InputError
from adaprox.core.system.device_memory import device_memory, tree_bytes
from adaprox.tracing.kernels.stages import bytes_of

ARRAYS = 3  # an activation, its gradient, and what that is worked out from
SQUARES, COPIES = 7, 5  # a solver holds about this many Gram matrices, and copies of the weights


def require_room(calibration: Calibration, plan: Plan, versions: int) -> None:
    """It counts only the large arrays, so a run that it refuses could not have finished."""
    matrices, devices = calibration.matrices, calibration.placement.devices
    weights = tree_bytes([x for x in calibration.given if not is_mapped(x)]) / devices
    held = versions * np.sum(list(map(_held_bytes, calibration.routes)), 0) / devices
    needs: dict[str, float] = {}
    for matrix, activations in zip(matrices, held, strict=True):
        inputs, outputs = matrix.kernel.sides
        step = 4 * inputs * (SQUARES * calibration.blocks(matrix) * inputs + COPIES * outputs)
        cause = f"the kernel {matrix.kernel.name!r} has {inputs:,} inputs: leave it out with mask="
        if activations > step:
            cause = "it holds all the batches' activations at one depth: give it fewer tokens"
        needs[cause] = max(needs.get(cause, 0), weights + activations + step)
    products = (bytes_of([x.rows, x.result]) for each in calibration.losses for x in each.taps)
    gradient = ARRAYS * max(products, default=0) / devices
    needs["a batch's gradient is too large: give smaller batches"] = weights + gradient
    results = sum(
        math.prod(x.kernel.sides) * (1 if plan.encodes else calibration.leaf_of(x).dtype.itemsize)
        for x in matrices
    )
    needs["the result must lie beside the weights"] = weights + results / devices
    cause, needed = max(needs.items(), key=lambda item: item[1])
    # CPU devices share their machine's memory, so those that are idle leave theirs.
    idle = jax.local_device_count() // devices if jax.default_backend() == "cpu" else 1
    if needed > (room := device_memory() * max(idle, 1)):
        raise InputError(
            f"compress needs at least {needed / 1e9:,.1f} GB, and a device has {room / 1e9:,.1f}, "
            f"as {cause}"
        )


def _held_bytes(route: Route) -> np.ndarray:
    """After each stage, for all the batches."""
    changes = [bytes_of(x.outputs) - bytes_of(x.expired) for x in route.stages]
    return np.cumsum(changes, dtype=float) * len(route.loss.group.batches)
