"""How the forces in `extra=` come to know the bodies that they act among."""

import contextvars
import inspect
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsplit.trees import pytree


@pytree
class History:
    """What mergers and escapes have done to N bodies.

    Attributes:
        is_there: False for each that is gone.
        first_masses: Those that the system was given; `None` if no massive body can go.
        host: The body in which each has ended up; `None` if none can merge.
    """

    is_there: Array
    first_masses: Array | None
    host: Array | None


@pytree
class PresentBodies:
    """The bodies of an N-body system at one time. With no `history`, they never change."""

    masses: Array
    G: Array
    history: History | None

    @property
    def gm(self) -> Array:
        """G times each mass, which is 0 for a body that is gone."""
        return self.G * self.masses

    @property
    def can_change(self) -> bool:
        """Whether a massive body may merge or escape."""
        return self.history is not None and self.history.first_masses is not None

    def if_there(self, body: int, value: Array) -> Array:
        """`value`, or 0 once that body is gone."""
        return value if self.history is None else jnp.where(self.history.is_there[body], value, 0)

    def summed(self, amounts: Array) -> Array:
        """Of something that adds up as mass does, what each body has gathered by now."""
        past = self.history
        if past is None or past.first_masses is None or past.host is None:
            return amounts
        amounts = jnp.broadcast_to(amounts, past.host.shape)
        given_up = jnp.where(~past.is_there & (past.first_masses > 0), amounts, 0)
        return jnp.where(past.is_there, amounts.at[past.host].add(given_up), 0)

    def averaged(self, per_mass: Array) -> Array:
        """Likewise, for an amount that is given for each unit of mass."""
        past = self.history
        if past is None or past.first_masses is None or past.host is None:
            return per_mass
        has_mass = self.masses > 0
        gathered = self.summed(per_mass * past.first_masses)
        return jnp.where(has_mass, gathered / jnp.where(has_mass, self.masses, 1), per_mass)


# While an `extra=` is traced: its x, its bodies, and whether it has asked for their masses. So a
# ready-made force knows them wherever it is called, in a sum or inside a user's function.
_in_extra: contextvars.ContextVar[tuple[Array, PresentBodies, bool] | None] = (
    contextvars.ContextVar("in_extra", default=None)
)


def takes_masses(function: Callable[..., Any]) -> bool:
    """Whether it needs an argument named `masses` after t, x and v."""
    try:
        arguments = list(inspect.signature(function).parameters.values())
    except ValueError:
        return False
    return any(
        a.name == "masses" and a.default is a.empty and (place >= 3 or a.kind == a.KEYWORD_ONLY)
        for place, a in enumerate(arguments)
    )


def called_among(bodies: PresentBodies, force: Any, t: Any, x: Array, v: Array) -> Any:
    """`force(t, x, v)`, where the rows of x are these bodies."""
    keywords = {"masses": bodies.masses} if takes_masses(force) else {}
    token = _in_extra.set((x, bodies, bool(keywords)))
    try:
        return force(t, x, v, **keywords)
    finally:
        _in_extra.reset(token)


def bodies_at(x: Any) -> PresentBodies | None:
    """The bodies, if this is the very x of an `extra=`. The rows of any other may not be they."""
    held = _in_extra.get()
    return held[1] if held is not None and held[0] is x else None


def are_changes_unseen() -> bool:
    """Whether this is inside an `extra=` that has not asked for masses which can change."""
    held = _in_extra.get()
    return held is not None and held[1].can_change and not held[2]
