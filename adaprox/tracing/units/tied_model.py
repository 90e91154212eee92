"""Finds the classes of a traced model's units, and which of them can be cut."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from adaprox.core.layout import Placement, UnitClass, UnitSlices
from adaprox.core.npz_arrays import is_key
from adaprox.tracing.traced_model import TracedModel
from adaprox.tracing.units.places import UnitGroup, find_units
from adaprox.tracing.units.tied_program import TiedProgram, follow
from adaprox.tracing.units.ties import Axes, Axis, DependencyGraph, TiedArray, is_long


class TiedClass(NamedTuple):
    units: UnitGroup
    layers: tuple[Axis, ...]  # along these, each place may keep units of its own choice
    found: UnitClass


class TiedModel(NamedTuple):
    ties: DependencyGraph
    program: TiedProgram
    inputs: list[TiedArray]  # the program's
    classes: list[TiedClass]
    roots: dict[str, list[Axis]]  # of each leaf's axes


def tie_model(model: TracedModel, excluded: Collection[str] = ()) -> TiedModel:
    ties, named = DependencyGraph(), model.leaves
    leaves = [
        TiedArray(ties.new_axes(x.shape), tuple(frozenset({(i, a)}) for a in range(x.ndim)), False)
        for i, (_, x) in enumerate(named)
    ]
    state = [TiedArray.plain(ties.new_axes(x.shape)) for _, x in model.state]
    given = [TiedArray.plain(ties.new_axes(x.shape), not is_key(x)) for _, x in model.inputs]
    inputs = [*leaves, *state, *given]
    program = follow(ties, model.program, inputs)
    ties.settle()
    _fix_ends(ties, model, inputs, program.outputs)
    roots = {name: list(map(ties.root, x.axes)) for (name, _), x in zip(named, leaves, strict=True)}
    for name in excluded:
        ties.fix(roots.get(name, ()), "holds an excluded leaf")
    outside = ties.roots([*ties.constants, *(axis for x in (*state, *given) for axis in x.axes)])
    return TiedModel(ties, program, inputs, _classes(ties, roots, outside), roots)


def _fix_ends(
    ties: DependencyGraph, model: TracedModel, inputs: list[TiedArray], outputs: list[TiedArray]
) -> None:
    """Inputs and outputs stay whole, except for state such as a batch norm's running statistics.

    That is told from data by its axes: each is also a leaf's, so none counts examples. It comes in
    a container, and goes out under the same name. Linen's may come from a closure. A key-value
    cache loses its heads, and nothing else.
    """
    paths = [path for path, _ in (*model.leaves, *model.state, *model.inputs)]
    given = list(zip(paths, inputs, strict=True))
    of_leaves = ties.roots(axis for x in inputs[: len(model.leaves)] for axis in x.axes)

    def is_renewed(name: str, x: TiedArray) -> bool:
        collection, _, within = name.partition("/")
        olds = (ties.roots(old.axes) for path, old in given if path and path in (name, within))
        return collection == "batch_stats" or ties.roots(x.axes) in olds

    names = [""] * model.own_outputs + model.later_outputs
    ends = [
        *((x, bool(path), "inputs") for path, x in given[len(given) - len(model.inputs) :]),
        *((x, is_renewed(name, x), "outputs") for name, x in zip(names, outputs, strict=True)),
    ]
    cached = _cached_heads(ties, inputs[len(model.leaves) :], outputs)
    for x, may_be_state, end in ends:
        if not (may_be_state and ties.roots(x.axes) <= of_leaves):
            whole = (axis for axis in x.axes if ties.root(axis) not in cached.get(x.axes, ()))
            ties.ends |= dict.fromkeys(whole, f"reaches the model's {end}")


def _cached_heads(
    ties: DependencyGraph, inputs: list[TiedArray], outputs: list[TiedArray]
) -> dict[Axes, set[Axis]]:
    """For each key-value cache, its heads. A cache comes in, is written into, and goes out."""
    heads = ties.roots(ties.heads)
    products = [(ties.root(x.whole), ties.roots(x.parts)) for x in ties.links if x.is_product]
    for _ in range(2):  # heads that share their keys, and are then merged with the batch
        heads |= {part for whole, parts in products if whole in heads for part in parts}
    heads |= {whole for whole, parts in products if parts & heads}

    found: dict[Axes, set[Axis]] = {}
    for before, after in ties.updates:
        spanned = ties.roots(before) & ties.roots(after)
        olds, news = (
            [x.axes for x in arrays if spanned <= ties.roots(x.axes) and len(x.axes) >= len(after)]
            for arrays in (inputs, outputs)
        )
        if olds and news and heads & spanned:
            found |= {axes: found.get(axes, set()) | heads & spanned for axes in olds + news}
    return found


def _classes(
    ties: DependencyGraph, leaves: dict[str, list[Axis]], outside: set[Axis]
) -> list[TiedClass]:
    """The axes `outside` are those of arrays that are no leaves."""
    axes = list(leaves.values())
    found, fixed = find_units(ties, {axes[leaf][axis] for leaf, axis in ties.writers})
    reasons = [_why_whole(units, fixed, {axes[i][a] for i, a in ties.readers}) for units in found]
    free = [units for units, reason in zip(found, reasons, strict=True) if not reason]
    beside, apart = _companions(ties, {axis for units in free for axis in units.owners})
    cuttable = {axis for units in free for axis in units.owners}

    classes = []
    # Backwards, so that of two classes that always lie together the outer one is cut.
    for units, reason in reversed(list(zip(found, reasons, strict=True))):
        if not reason and _common(beside, units) & cuttable:
            reason, cuttable = "lies within other units", cuttable - units.owners.keys()
        stack = () if reason else sorted(_common(apart, units))
        layers = tuple(axis for axis in stack if is_long(ties.lengths[axis]))
        shape = tuple(ties.lengths[axis] for axis in layers)
        slices = _slices(ties, leaves, units, layers)
        own = UnitClass(units.size, shape, slices, reason, outside.isdisjoint(units.owners))
        classes.append(TiedClass(units, layers, own))
    return classes[::-1]


def _why_whole(units: UnitGroup, fixed: dict[Axis, str], read: set[Axis]) -> str | None:
    if units.size == 1:
        return "is a single unit"
    if reason := next((fixed[axis] for axis in units.owners if axis in fixed), None):
        return reason
    return None if read & units.owners.keys() else "is read by no kernel"


def _companions(
    ties: DependencyGraph, axes: set[Axis]
) -> tuple[dict[Axis, set[Axis]], dict[Axis, set[Axis]]]:
    """The axes that all the arrays with an axis have, and those of them that are never mixed."""
    beside: dict[Axis, set[Axis]] = {}
    apart: dict[Axis, set[Axis]] = {}
    for operand in ties.operands:
        roots = list(map(ties.root, operand.axes))
        for axis in axes.intersection(roots):
            single = {root for root in roots if roots.count(root) == 1}
            kept = single - ties.roots(operand.mixed)
            beside[axis] = beside.get(axis, single) & single
            apart[axis] = apart.get(axis, kept) & kept
    return beside, apart


def _common(companions: dict[Axis, set[Axis]], units: UnitGroup) -> set[Axis]:
    known = (companions[axis] for axis in units.owners if axis in companions)
    return set.intersection(*known) - units.owners.keys()


def placement(units: UnitGroup, layers: Sequence[Axis], roots: list[Axis], axis: int) -> Placement:
    """Where the units lie in an array whose axes have these roots."""
    owners = tuple(units.owners[roots[axis]].tolist())
    return Placement(axis, tuple(map(roots.index, layers)), owners)


def _slices(
    ties: DependencyGraph, leaves: dict[str, list[Axis]], units: UnitGroup, layers: Sequence[Axis]
) -> tuple[UnitSlices, ...]:
    return tuple(
        UnitSlices(
            name,
            placement(units, layers, roots, axis),
            writes=(i, axis) in ties.writers,
            reads=(i, axis) in ties.readers,
        )
        for i, (name, roots) in enumerate(leaves.items())
        for axis, root in enumerate(roots)
        if root in units.owners
    )
