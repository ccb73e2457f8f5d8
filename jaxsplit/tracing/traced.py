"""A traced function whose captured values are explicit, and which runs on lanes of orbits."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxsplit.tracing.jaxprs import called_by, evaluate, trace, without_constants
from jaxsplit.tracing.loops import varying
from jaxsplit.tracing.passes.lanes import in_lanes, with_lanes
from jaxsplit.trees import PyTree, pytree, static


class _Program:
    """The part of a `Traced` that holds no tracer."""

    def __init__(self, program: Any, structure: Any) -> None:
        self.jaxpr = without_constants(program)
        self.structure = structure
        self.results = program.out_avals
        self.constants = [None if _is_tracer(value) else value for value in program.consts]
        self.ranks = [jnp.ndim(value) for value in program.consts if _is_tracer(value)]
        self.ranks += [aval.ndim for aval in program.in_avals]

    def run(self, *operands: Any) -> list[Any]:
        rest = iter(operands)
        constants = [next(rest) if value is None else value for value in self.constants]
        return evaluate(self.jaxpr, list(rest), in_lanes, constants)


def _is_tracer(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def _is_plain(program: Any, most: int) -> bool:
    for eqn in getattr(program, "jaxpr", program).eqns:
        inner, variables = called_by(eqn), (*eqn.invars, *eqn.outvars)
        if eqn.primitive.name in ("while", "scan", "cond") or (
            inner and not _is_plain(inner, most)
        ):
            return False
        if any(variable.aval.size > most for variable in variables):
            return False
    return True


@pytree
class Traced:
    """A function traced once. The leaves are the traced values that it closed over.

    Any leaf or argument may have one more axis than it was traced with, the last: the lanes of a
    batch. The results then have it too. With the batch last, each operation is one vector loop.
    """

    captured: list[Any]
    program: _Program = static()

    @classmethod
    def of(cls, function: Callable[..., PyTree], *examples: PyTree) -> "Traced":
        """Trace `function` for arguments like `examples`."""
        program, structure = trace(lambda *args: varying(function(*args)), *varying(examples))
        return cls([v for v in program.consts if _is_tracer(v)], _Program(program, structure))

    def __call__(self, *args: PyTree) -> Any:
        operands = [*self.captured, *jax.tree.leaves(varying(args))]
        pairs = zip(operands, self.program.ranks, strict=True)
        lanes = next((a.shape[-1:] for a, rank in pairs if jnp.ndim(a) > rank), ())
        results = zip(self.program.run(*operands), self.program.results, strict=True)
        return self.program.structure.unflatten(with_lanes(a, r.shape, lanes) for a, r in results)

    @property
    def result_types(self) -> PyTree:
        """The shape and dtype of each leaf of a result, for one lane."""
        return self.program.structure.unflatten(self.program.results)

    def is_plain(self, most: int) -> bool:
        """Whether it has no loop, no branch, and no array of more than `most` entries."""
        return _is_plain(self.program.jaxpr, most)

    def blank(self, lanes: tuple[int, ...] = (), leading: tuple[int, ...] = ()) -> PyTree:
        """Zeros in the form of a result, with any further axes after and before its own."""
        return jax.tree.map(
            lambda aval: jnp.zeros(leading + aval.shape + lanes, aval.dtype), self.result_types
        )
