"""Walks a jaxpr with values of any kind in place of its arrays."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeAlias, TypeVar

from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params

Program: TypeAlias = ClosedJaxpr | Jaxpr  # in newer releases of JAX the two are one class
Value = TypeVar("Value")


def opened(program: Program) -> Any:
    return getattr(program, "jaxpr", program)


def walk(
    program: Program,
    inputs: Sequence[Value],
    on_equation: Callable[[JaxprEqn, list[Value]], Sequence[Value]],
    on_constant: Callable[[Any], Value],
    constants: Iterable[Value] | None = None,
) -> list[Value]:
    """The values of the outputs. `on_equation` gives an equation's results from its operands."""
    jaxpr = opened(program)
    if constants is None:
        constants = map(on_constant, getattr(program, "consts", []))
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

    def read(atom: Any) -> Value:
        return on_constant(atom.val) if isinstance(atom, Literal) else values[atom]

    for equation in jaxpr.eqns:
        results = on_equation(equation, list(map(read, equation.invars)))
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def bind(equation: JaxprEqn, operands: Sequence[Any], **changed: Any) -> list[Any]:
    """The equation's results for these arrays, with some of its parameters changed."""
    primitive = equation.primitive
    with equation.ctx.manager:
        results = primitive.bind(*operands, **primitive.get_bind_params(equation.params | changed))
    return list(results) if primitive.multiple_results else [results]


def name_of(equation: JaxprEqn) -> str:
    """JAX's newer primitives are objects, which one equation calls. They go by their class."""
    called = equation.params.get("_prim")
    return equation.primitive.name if called is None else type(called).__name__


def params_of(equation: JaxprEqn) -> Any:
    return getattr(equation.params.get("_prim"), "params", equation.params)


def equations_in(program: Program) -> Iterator[JaxprEqn]:
    for equation in opened(program).eqns:
        yield equation
        for inner in jaxprs_in_params(params_of(equation)):
            yield from equations_in(inner)


def variables_in(atoms: Sequence[Any]) -> list[Var]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def dtype_of(atom: Any) -> Any:
    return getattr(atom.aval, "dtype", None)


def shape_of(atom: Any) -> tuple[int, ...]:
    return getattr(atom.aval, "shape", ())  # a token has none
