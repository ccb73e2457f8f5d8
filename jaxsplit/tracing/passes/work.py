"""How much arithmetic a traced program does."""

import math
from typing import Any

from jax.extend.core import JaxprEqn

from jaxsplit.tracing.jaxprs import names, subprograms

_FREE = names("""
    broadcast_in_dim reshape squeeze transpose slice rev concatenate stack unstack split pad copy
    stop_gradient pvary optimization_barrier jaxsplit_stored convert_element_type
    dynamic_slice dynamic_update_slice
""")
_WAITING = names("while debug_callback debug_print io_callback pure_callback")


def work_of(program: Any) -> float:
    """About how many operations on single numbers it takes on an accelerator.

    It is infinite if the program calls the host, or has a loop of unknown length.
    """
    return sum(map(_work_of_one, getattr(program, "jaxpr", program).eqns))


def _work_of_one(eqn: JaxprEqn) -> float:
    name, params = eqn.primitive.name, eqn.params
    types: list[Any] = [atom.aval for atom in eqn.invars]
    if name in _WAITING:
        return math.inf
    if name in _FREE:
        return 0
    if name == "jaxsplit_loop":
        return work_of(params["routine"].as_jaxpr(types))
    if name == "jaxsplit_pair_sums":
        return types[0].size * types[-1].shape[-1] * work_of(params["pair"])
    if name == "cond" and params.get("branches_platforms"):
        return work_of(params["branches"][-1])
    if inner := [work_of(part) for part in subprograms(eqn)]:
        if name == "scan":
            return params["length"] and params["length"] * inner[0]
        if name == "jaxsplit_region":
            return params["batch"].orbits and params["batch"].orbits * inner[0]
    sizes = [getattr(atom.aval, "size", 0) for atom in (*eqn.outvars, *eqn.invars)]
    if name == "dot_general":
        summed = params["dimension_numbers"][0][0]
        return sizes[0] * math.prod(types[0].shape[i] for i in summed)
    if name == "gather" or name.startswith("scatter"):
        return sizes[0 if name == "gather" else -1]
    return sum(inner) if inner and name not in ("reduce", "sort") else max(sizes, default=0)
