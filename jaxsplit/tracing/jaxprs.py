"""Run a traced program again, one operation at a time, with some operations replaced."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend.core import JaxprEqn, Literal
from jax.interpreters.partial_eval import dce_jaxpr

Rule = Callable[[JaxprEqn, list[Any]], Sequence[Any]]


def names(text: str) -> frozenset[str]:
    """A set of operations, written as words."""
    return frozenset(text.split())


def as_written(eqn: JaxprEqn, inputs: Sequence[Any], **changed_params: Any) -> list[Any]:
    """The outputs of the operation itself."""
    if eqn.primitive.name == "pvary":
        # Inside a `shard_map`, a value may differ between devices that did not when it was traced.
        new = tuple(a for a in eqn.params["axes"] if a not in jax.typeof(inputs[0]).mat.varying)
        return [jax.lax.pcast(inputs[0], new, to="varying") if new else inputs[0]]
    params = eqn.primitive.get_bind_params({**eqn.params, **changed_params})
    with eqn.ctx.manager:
        outputs = eqn.primitive.bind(*inputs, **params)
    return list(outputs) if eqn.primitive.multiple_results else [outputs]


def without_constants(program: Any) -> Any:
    """The bare jaxpr, to be given its constants when it is run. They may be tracers."""
    return program.with_consts([]) if program.jaxpr is program else program.jaxpr


def evaluate(program: Any, args: Sequence[Any], rule: Rule, constants: Any = None) -> list[Any]:
    """The outputs of a jaxpr, with `rule` in place of each operation, inside nested `jit` too."""
    jaxpr = getattr(program, "jaxpr", program)
    constants = getattr(program, "consts", ()) if constants is None else constants
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *args], strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else values[atom]

    for eqn in jaxpr.eqns:
        inputs = [read(atom) for atom in eqn.invars]
        if eqn.primitive.name == "jit":
            outputs: Sequence[Any] = evaluate(eqn.params["jaxpr"], inputs, rule)
        else:
            outputs = rule(eqn, inputs)
        values.update(zip(eqn.outvars, outputs, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def trace(function: Callable[..., Any], *args: Any) -> tuple[Any, Any]:
    """The jaxpr of `function`, and the tree structure of its result."""
    program, result = jax.make_jaxpr(function, return_shape=True)(*args)
    return program, jax.tree.structure(result)


def reads_first_input(function: Callable[..., Any], *args: Any) -> bool:
    """Whether the result of `function` depends on the first leaf of its arguments."""
    jaxpr = jax.make_jaxpr(function)(*args).jaxpr
    return dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[1][0]
