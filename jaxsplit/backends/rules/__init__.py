"""One rule for each of JAX's operations, which writes it in the scalar form."""

from jaxsplit.backends.rules import control_flow, elementwise, indexing, reductions, shapes, sorting
from jaxsplit.backends.scalar.translation import Rule

RULES: dict[str, Rule] = {
    **elementwise.RULES,
    **shapes.RULES,
    **indexing.RULES,
    **reductions.RULES,
    **sorting.RULES,
    **control_flow.RULES,
}
