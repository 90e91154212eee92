"""Which units a smaller model keeps: found from the weights, and stored as plain arrays."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

from adaprox.compression.weight_samples import SAMPLES_KEY
from adaprox.core.layout import Placement, UnitClass
from adaprox.tracing.traced_model import TracedModel
from adaprox.tracing.units.cut import Cut
from adaprox.tracing.units.tied_model import TiedModel

FORMAT, FORMAT_KEY = 1, "adaprox.kept"
Kept: TypeAlias = Mapping[str, np.ndarray]  # for "leaf:axis", whether each place along it stays


def live_units(
    model: TracedModel, tied: TiedModel, in_live_groups: Mapping[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """For an encoded leaf, `in_live_groups` flags the weights that share a scale with a non-zero.

    A unit that was only rounded to 0 then stays with its group, unless no whole group is dead.
    """
    leaves = dict(model.leaves)

    def live(units: UnitClass) -> np.ndarray:
        by_groups = _live(units, {**leaves, **in_live_groups})
        return _live(units, leaves) if by_groups.all() else by_groups

    cuttable = [each for each in tied.classes if each.found.can_be_cut]
    cut = Cut(tied, [(each, live(each.found)) for each in cuttable])
    return {FORMAT_KEY: np.array([FORMAT]), **_by_leaf(cut, model, tied)}


def _live(units: UnitClass, leaves: dict[str, Any]) -> np.ndarray:
    """Dead units stay too where a layer would have none, or fewer than another of its stack."""
    readers = [(each.place, np.asarray(leaves[each.leaf])) for each in units.slices if each.reads]
    is_live = np.any([_any_by_unit(place, x != 0) for place, x in readers], axis=0)
    ranks = np.argsort(np.argsort(~is_live, kind="stable"))
    return ranks < max(is_live.sum(-1).max(), 1)


def _any_by_unit(place: Placement, flags: np.ndarray) -> np.ndarray:
    return place.totals(flags.any(place.across(flags.ndim), keepdims=True)) > 0


def _by_leaf(cut: Cut, model: TracedModel, tied: TiedModel) -> dict[str, np.ndarray]:
    return {
        f"{name}:{along}": np.ascontiguousarray(cut.flags(leaf.axes, along))
        for (name, _), leaf in zip(model.leaves, tied.inputs, strict=False)
        for along, axis in enumerate(leaf.axes)
        if cut.shortens([axis])
    }


def composed(first: Kept, second: Kept) -> dict[str, np.ndarray]:
    """The flags of two cuts in turn, the second of which counts among what the first has left."""
    both = {key: x for key, x in {**first, **second}.items() if key != SAMPLES_KEY}
    for key in first.keys() & second.keys() - {FORMAT_KEY, SAMPLES_KEY}:
        ranks = first[key].cumsum(_axis_in(key)) - 1
        both[key] = first[key] & np.take_along_axis(second[key], ranks, _axis_in(key))
    return both


def within(first: Kept, kept: Kept | None) -> Kept | None:
    """Flags for the original's places, as they lie among those that `first` has left."""
    if not isinstance(kept, Mapping):
        return kept
    found = {key: np.asarray(kept[key]) for key in kept}
    for key in first.keys() & found.keys() - {FORMAT_KEY, SAMPLES_KEY}:
        axis, stays = _axis_in(key), first[key]
        if found[key].ndim == stays.ndim and found[key].shape[axis] == stays.shape[axis]:
            places = np.argsort(~stays, axis, kind="stable").take(
                range(stays.sum(axis).max()), axis
            )
            found[key] = np.take_along_axis(found[key], places, axis)
    return found


def _axis_in(key: str) -> int:
    return int(key.rpartition(":")[2])


def checked(kept: Kept, model: TracedModel, tied: TiedModel) -> dict[str, np.ndarray]:
    """A copy of stored flags, which must be those of this model's leaves."""
    if not isinstance(kept, Mapping):
        raise TypeError(
            f"kept= takes a shrunk model's `kept`, a dict of arrays, but got a "
            f"{type(kept).__name__}. For a file, give np.load(path)"
        )
    flags = {key: np.asarray(kept[key]) for key in kept}
    if FORMAT_KEY not in flags:
        raise ValueError(f"kept= takes a shrunk model's `kept`, but this has no {FORMAT_KEY!r}")
    if (version := flags[FORMAT_KEY].tolist()) != [FORMAT]:
        raise ValueError(f"the kept units have format {version}, not {FORMAT}: upgrade adaprox")
    shapes = {f"{name}:{a}": x.shape for name, x in model.leaves for a in range(x.ndim)}
    for key in flags.keys() - {FORMAT_KEY, SAMPLES_KEY}:
        given, shape = flags[key], shapes.get(key, ())
        fits = given.ndim == len(shape) and all(map(lambda n, m: n in (1, m), given.shape, shape))
        if not (shape and fits and given.dtype == bool):
            raise ValueError(
                f"the kept units do not fit the leaf {key.rpartition(':')[0]!r}: give shrink the "
                "whole model's parameters, or their shapes"
            )
    for each in tied.classes:
        places = {f"{x.leaf}:{x.place.axis}": x.place for x in each.found.slices}
        cut = [key for key, place in places.items() if _cuts(flags.get(key), place)]
        if cut and each.found.can_be_cut and (missing := [x for x in places if x not in flags]):
            raise ValueError(
                f"the kept units lack {missing[0]!r}, which has the same units as {cut[0]!r}: they "
                "are incomplete, or of another model"
            )
    return flags


def _cuts(flags: np.ndarray | None, place: Placement) -> bool:
    """Whether one of a class's own units goes. The axis may hold those of other classes too."""
    owned = np.array(place.owners) >= 0
    return flags is not None and bool(np.any(owned & ~np.moveaxis(flags, place.axis, -1)))


def cut_of(kept: Kept, model: TracedModel, tied: TiedModel) -> Cut:
    """The same units in another trace of the model, or an error if they cannot be cut there."""
    shapes, chosen = {name: x.shape for name, x in model.leaves}, []
    for each in tied.classes:
        first = each.found.slices[0]
        stored = kept.get(f"{first.leaf}:{first.place.axis}")
        if stored is not None and each.found.can_be_cut:
            flags = _any_by_unit(first.place, np.broadcast_to(stored, shapes[first.leaf]))
            if len(np.unique(flags.sum(-1))) == 1:
                chosen.append((each, flags))
    cut = Cut(tied, chosen)
    found, ties = _by_leaf(cut, model, tied), tied.ties
    used = ties.roots(axis for x in ties.operands for axis in x.axes)
    used |= ties.roots(axis for x in tied.program.outputs for axis in x.axes)
    for (name, _), leaf in zip(model.leaves, tied.inputs, strict=False):
        for along, axis in enumerate(leaf.axes):
            differs = kept.get(key := f"{name}:{along}", True) != found.get(key, True)
            if np.any(differs) and ties.root(axis) in used:
                raise ValueError(_mismatch(name, along, tied))
    return cut


def _mismatch(leaf: str, axis: int, tied: TiedModel) -> str:
    reasons = (
        each.found.left_whole
        for each in tied.classes
        if any((slices.leaf, slices.place.axis) == (leaf, axis) for slices in each.found.slices)
    )
    reason = next(filter(None, reasons), "is tied to other units than those that were cut")
    return (
        f"the shrunk model cannot run on these inputs: with them, axis {axis} of the leaf {leaf!r} "
        f"{reason}. Shrink the whole model again, with inputs like these"
    )
