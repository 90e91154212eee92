"""The multiple-choice knapsack problem, by dynamic programming over the bytes that are left."""

import math
from collections.abc import Sequence

import numpy as np

STEPS = 2**16  # past so many, sizes are rounded up to a coarser unit


def cheapest(costs: Sequence[np.ndarray], sizes: Sequence[np.ndarray], room: int) -> list[int]:
    """An option for each item, with the least cost that fits. The smallest options must fit."""
    extras = [own - own.min() for own in sizes]
    spare = min(room - sum(int(x.min()) for x in sizes), sum(int(x.max()) for x in extras))
    common = math.gcd(*np.concatenate(extras).tolist()) or 1
    unit = common * max(-(-spare // (common * STEPS)), 1)
    extras = [-(-own // unit) for own in extras]
    # Where all fits, rounding must not take the largest options away.
    has_all = sum(int(x.max()) for x in sizes) <= room
    steps = sum(int(x.max()) for x in extras) if has_all else spare // unit

    least, picks = np.zeros(steps + 1), []  # by the room that the items so far may use
    for own, extra in zip(costs, extras, strict=True):
        totals = np.full((len(own), steps + 1), np.inf)
        for option in np.flatnonzero(extra <= steps):
            totals[option, extra[option] :] = own[option] + least[: steps + 1 - extra[option]]
        picks.append(totals.argmin(0).astype(np.uint8))
        least = totals.min(0)
    chosen = []
    for pick, extra in zip(picks[::-1], extras[::-1], strict=True):
        chosen.append(int(pick[steps]))
        steps -= extra[chosen[-1]]
    return chosen[::-1]
