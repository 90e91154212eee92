"""Joins single places of axes that are linked by reshapes and concatenations, into units."""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from adaprox.tracing.units.ties import Axis, DependencyGraph


class Embedding(NamedTuple):
    """Some places of `whole`, one after another from `start`, are those of `part`."""

    whole: Axis
    part: Axis
    start: int = 0
    repeats: int = 1  # of each of the part's places, before the next
    rounds: int = 1  # through all of them


class UnitGroup(NamedTuple):
    """Units that lie along the same axes in the same way, so any one can stand for another."""

    size: int
    owners: dict[Axis, np.ndarray]  # for each place of an axis its unit, or −1


def find_units(
    ties: DependencyGraph, written: set[Axis]
) -> tuple[list[UnitGroup], dict[Axis, str]]:
    """The units along the `written` axes, and why axes must stay whole. All axes are roots."""
    fixed: dict[Axis, str] = {}
    for axis, reason in (*ties.ends.items(), *ties.fixed.items()):
        fixed.setdefault(ties.root(axis), reason)
    links = defaultdict(list)
    for link in _embeddings(ties, fixed, set(written)):
        links[link.whole].append(link)
        links[link.part].append(link)
    found: list[UnitGroup] = []
    seen: set[Axis] = set()
    for axis in sorted(written):
        if axis not in seen:
            family = _reached_from(axis, links)
            seen.update(family)
            lengths = {a: ties.places(a) for a in family}
            found += _units_of(lengths, {link for a in family for link in links[a]})
    return [units for units in found if written & units.owners.keys()], fixed


def _embeddings(
    ties: DependencyGraph, fixed: dict[Axis, str], written: set[Axis]
) -> Iterator[Embedding]:
    """Of a product's axes only one can be cut: the outermost that may be. It fixes the others.

    Any choice would be exact. `spoilt` and `written` spread in the model's order, to guide it.
    """
    spoilt = dict(fixed)
    for link in ties.links:
        whole, parts = ties.root(link.whole), list(map(ties.root, link.parts))
        lengths = list(map(ties.places, parts))
        if link.kind == "concatenation":
            starts = [sum(lengths[:i]) for i in range(len(parts))]
            yield from map(Embedding, [whole] * len(parts), parts, starts)
        elif free := [i for i, part in enumerate(parts) if part not in spoilt]:
            i = next((i for i in free if parts[i] in written), free[0])
            yield Embedding(whole, parts[i], 0, math.prod(lengths[i + 1 :]), math.prod(lengths[:i]))
            for other in parts[:i] + parts[i + 1 :]:
                spoilt[other] = fixed.setdefault(other, "lies within other units")
            parts = [parts[i]]
        else:
            for axis in (whole, *parts):
                fixed.setdefault(axis, spoilt.get(axis, spoilt[parts[-1]]))
        if whole in spoilt:
            spoilt.update({part: spoilt[whole] for part in parts if part not in spoilt})
        elif parts and all(part in spoilt for part in parts):
            spoilt[whole] = spoilt[parts[-1]]
        if written & {whole, *parts}:
            written |= {whole, *parts}


def _reached_from(start: Axis, links: dict[Axis, list[Embedding]]) -> list[Axis]:
    reached, waiting = {start}, [start]
    while waiting:
        new = {a for link in links[waiting.pop()] for a in (link.whole, link.part)} - reached
        reached |= new
        waiting += new
    return sorted(reached)


def _units_of(lengths: dict[Axis, int], links: set[Embedding]) -> list[UnitGroup]:
    ends = np.cumsum(list(lengths.values()))
    places = dict(zip(lengths, np.split(np.arange(ends[-1]), ends[:-1]), strict=True))
    pairs = []
    for link in links:
        of_part = np.tile(np.repeat(places[link.part], link.repeats), link.rounds)
        pairs.append([places[link.whole][link.start :][: len(of_part)], of_part])
    count, labels = _components(ends[-1], pairs)

    kinds = np.zeros(count, int)  # units are of a kind if each axis has as many places of each
    for own in places.values():
        widths = np.bincount(labels[own], minlength=count)
        kinds = np.unique(kinds * (len(own) + 1) + widths, return_inverse=True)[1]
    found = []
    for kind in dict.fromkeys(kinds.tolist()):
        numbers = np.where(kinds == kind, np.cumsum(kinds == kind) - 1, -1)
        owners = {axis: numbers[labels[own]] for axis, own in places.items()}
        held = {axis: units for axis, units in owners.items() if units.max() >= 0}
        found.append(UnitGroup(int(numbers.max()) + 1, held))
    return found


def _components(count: int, pairs: list[list[np.ndarray]]) -> tuple[int, np.ndarray]:
    if not pairs:
        return count, np.arange(count)
    from scipy import sparse  # here, to keep `import adaprox` quick

    first, second = np.concatenate(pairs, axis=1)
    graph = sparse.coo_array((np.ones(len(first), bool), (first, second)), shape=(count, count))
    return sparse.csgraph.connected_components(graph, directed=False)
