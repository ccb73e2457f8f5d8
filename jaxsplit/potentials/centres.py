"""Where the parts of a potential are centred, and which of them is the host."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsplit.arrays import as_array, dot, is_concrete, whole_number
from jaxsplit.models import Model, Option, as_parameter
from jaxsplit.state import Solution, State
from jaxsplit.trees import part_of, total

OBLIQUE = np.array([0.5, 0.5, 0.5**0.5])  # off every axis and out of any disc, as in galpy
_DOMINANT = 2 / 3  # the share of the mass that makes one part the host of the others

Motion = tuple[Array, Array]  # a position and a velocity


def _row_of(centre: Any, body: Option, t: Any) -> Any:
    place = centre(t) if callable(centre) else centre
    x = as_array(place.x if isinstance(place, State) else place, "centre")
    if x.ndim != 2 or body.value >= len(x):
        raise ValueError(f"there is no body {body.value} in a centre whose shape is {x.shape}")
    if isinstance(place, State):
        return State(x[body.value], part_of(place.v, body.value), place.t)
    return x[body.value]


def as_centre(centre: Any, body: int | None = None) -> Any:
    """A user's `centre`, as a pytree: a path, a function of t, a position or `None`."""
    if isinstance(centre, State | Solution):
        raise TypeError(
            f"centre is a {type(centre).__name__}, which does not tell where it is at every time: "
            "give path(system, state, t_end)"
        )
    centre = as_parameter(centre, "centre")
    if body is None:
        return centre
    return jax.tree_util.Partial(_row_of, centre, Option(whole_number("body", body, 0)))


def _like(x: Array, vector: Any) -> Array:
    vector = jnp.asarray(as_array(vector, "centre"), x.dtype)
    if vector.shape not in (x.shape[-1:], x.shape):
        raise ValueError(
            f"the centre has shape {vector.shape} but x has shape {x.shape}: give one position. "
            "For body i of a path of many, give moving(potential, path, body=i)"
        )
    return jnp.broadcast_to(vector, x.shape)


def place_of(centre: Any, t: Any, x: Array) -> Array:
    """Where the centre is at the time t, in the shape of x."""
    place = centre(t) if callable(centre) else centre
    return _like(x, place.x if isinstance(place, State) else place)


def motion_of(centre: Any, t: Any, x: Array) -> Motion:
    """Its place and its velocity."""
    t = jnp.asarray(t, x.dtype)
    # A path's own velocity has more digits than the derivative of its position.
    if callable(centre) and isinstance(state := centre(t), State) and state.v is not None:
        return _like(x, state.x), _like(x, state.v)
    return jax.jvp(lambda t: place_of(centre, t, x), [t], [jnp.ones_like(t)])


class Component(NamedTuple):
    """Terms of a potential that move together, by the sum of these centres; by none, at rest."""

    terms: tuple[Callable[..., Array], ...]
    centres: tuple[Any, ...]

    def at_rest(self, t: Any, x: Array) -> Array:
        """The potential, with x measured from its centre."""
        return total(term(t, x) for term in self.terms)

    def pull(self, t: Any, x: Array) -> Array:
        """Its acceleration there."""
        return -jax.grad(lambda x: jnp.sum(self.at_rest(t, x)))(x)

    def motion(self, t: Any, x: Array) -> Motion:
        """The place and the velocity of its centre, in the shape of x."""
        motions = [(jnp.zeros_like(x),) * 2, *(motion_of(c, t, x) for c in self.centres)]
        return total(place for place, _ in motions), total(speed for _, speed in motions)


def _leaves(potential: Any, centres: tuple[Any, ...]) -> Iterator[tuple[Any, tuple[Any, ...]]]:
    parts = potential._parts() if isinstance(potential, Model) else None
    if parts is None:
        yield potential, centres
        return
    if "centre" in potential._parameters:
        centres = (*centres, potential.centre)
    for part in parts:
        yield from _leaves(part, centres)


def _are_same(first: Any, second: Any) -> bool:
    (ours, form), (theirs, other_form) = jax.tree.flatten(first), jax.tree.flatten(second)
    return form == other_form and all(
        a is b or (is_concrete(a) and is_concrete(b) and np.array_equal(a, b))
        for a, b in zip(ours, theirs, strict=True)
    )


def components_of(*potentials: Any) -> list[Component]:
    """Their sum, split by how its terms are `moving`. A user's function counts as at rest.

    Traced centres cannot be compared, so two components may still turn out to move together.
    """
    found: list[Component] = []
    for term, centres in (leaf for whole in potentials for leaf in _leaves(whole, ())):
        for i, other in enumerate(found):
            if _are_same(centres, other.centres):
                found[i] = other._replace(terms=(*other.terms, term))
                break
        else:
            found.append(Component((term,), centres))
    return found


def motions_of(components: list[Component], t: Any, x: Array) -> Motion:
    """The places and the velocities of all their centres, a row for each. x is one position."""
    places, speeds = zip(*(component.motion(t, x) for component in components), strict=True)
    return jnp.stack(places), jnp.stack(speeds)


def _pooled(weights: Array, motions: Motion) -> Array:
    """For each component, the share that those which move with it have of all the weights."""
    both = jnp.concatenate(motions, -1)
    together = (both[:, None] == both[None]).all(-1)
    return jnp.where(together, weights[None], 0).sum(1) / weights.sum()


def shares_of_tide(components: list[Component], t: Any, x: Array) -> Array:
    """How much of the tide at x comes from about each centre."""
    motions = motions_of(components, t, x)
    tides = [
        jnp.abs(jax.jacfwd(component.pull, 1)(t, x - place)).sum()
        for component, place in zip(components, motions[0], strict=True)
    ]
    return _pooled(jnp.stack(tides), motions)


def weights_of_centres(components: list[Component], t: Any, x: Array) -> Array:
    """Those whose weighted sum of the centres is the middle of the whole, as seen from x.

    That is the centre of a host which outweighs its satellites, or else the centre of mass.
    """
    motions = motions_of(components, t, x)
    squares = dot(x - motions[0], x - motions[0]).max()
    arm = 4 * jnp.sqrt(jnp.where(squares > 0, squares, 1)) * OBLIQUE[: len(x)].astype(x.dtype)
    # Taken on opposite sides, the pull of a uniform field cancels.
    pulls = [jax.vmap(part.pull, (None, 0))(t, jnp.stack([-arm, arm])) for part in components]
    masses = jnp.maximum(jnp.stack([dot(pull[0] - pull[1], arm) for pull in pulls]), 0)
    masses = jnp.where(masses.sum() == 0, 1, masses)
    shares = _pooled(masses, motions)
    host = jnp.arange(len(components)) == jnp.argmax(shares)
    return jnp.where(shares.max() > _DOMINANT, host.astype(x.dtype), masses / masses.sum())
