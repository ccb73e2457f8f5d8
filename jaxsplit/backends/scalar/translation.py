"""Go through a jaxpr, and apply to each operation its rule for the scalar form."""

from __future__ import annotations

import collections
import contextlib
import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
from jax.extend.core import JaxprEqn, Literal

from jaxsplit.backends.scalar.builder import Builder
from jaxsplit.backends.scalar.entries import type_of
from jaxsplit.backends.scalar.statements import Storage, Unsupported
from jaxsplit.backends.scalar.views import View, is_small
from jaxsplit.tracing.jaxprs import called_by, names, subprograms

Rule = Callable[..., Any]
"""`rule(operation, *operands)` gives the resulting `View`, or a list of them."""

_SUMS = names("add add_any sub reduce_sum")


class Operation(NamedTuple):
    """An equation of a jaxpr, as its rule sees it.

    Attributes:
        is_only_summed: Whether nothing but sums reads its result, so that a product among their
            terms need never be rounded by itself.
    """

    translation: Translation
    eqn: JaxprEqn
    is_only_summed: bool

    @property
    def builder(self) -> Builder:
        """That of the program."""
        return self.translation.builder

    @property
    def params(self) -> dict[str, Any]:
        """Those of the primitive."""
        return self.eqn.params

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the first result."""
        return self.eqn.outvars[0].aval.shape  # type: ignore[attr-defined]

    @property
    def type(self) -> str:
        """That of the first result."""
        return type_of(self.eqn.outvars[0].aval.dtype)  # type: ignore[attr-defined]


class _Plan(NamedTuple):
    """An equation that is needed, and the variables that nothing reads after it."""

    eqn: JaxprEqn
    last_read: list[Any]
    is_only_summed: bool
    has_large_array: bool


_plans: weakref.WeakKeyDictionary[Any, tuple[list[_Plan], set[Any]]] = weakref.WeakKeyDictionary()


def _planned(jaxpr: Any) -> tuple[list[_Plan], set[Any]]:
    """The plan of each equation that the results need, and all the variables that are read."""
    if jaxpr not in _plans:
        read = {atom for atom in jaxpr.outvars if not isinstance(atom, Literal)}
        rounded, plans = set(read), []
        for eqn in reversed(jaxpr.eqns):
            if eqn.effects or not read.isdisjoint(eqn.outvars):
                inputs = [atom for atom in eqn.invars if not isinstance(atom, Literal)]
                distinct = list(dict.fromkeys(inputs))
                shapes = (getattr(atom.aval, "shape", ()) for atom in (*inputs, *eqn.outvars))
                last_read = [variable for variable in distinct if variable not in read]
                is_summed = rounded.isdisjoint(eqn.outvars)
                plans.append(_Plan(eqn, last_read, is_summed, not all(map(is_small, shapes))))
                read.update(inputs)
                if eqn.primitive.name not in _SUMS or len(distinct) < len(inputs):
                    rounded.update(inputs)
        _plans[jaxpr] = plans[::-1], read
    return _plans[jaxpr]


class Translation:
    """Turns jaxprs into statements of one `Builder`.

    It counts the arrays that view each storage and are still to be read. That is the proof on which
    an update is done in place.
    """

    def __init__(self, builder: Builder, rules: Mapping[str, Rule]) -> None:
        self.builder, self._rules = builder, rules
        self._readers: collections.Counter[Storage] = collections.Counter()

    def _count(self, array: Any, change: int) -> None:
        if type(array) is View and type(array.base) is Storage:
            self._readers[array.base] += change

    @contextlib.contextmanager
    def reading(self, arrays: Sequence[View]) -> Iterator[None]:
        """For a rule that still needs these arrays after what it does within this."""
        for array in arrays:
            self._count(array, 1)
        yield
        for array in arrays:
            self._count(array, -1)

    def writable(self, array: View) -> View:
        """The array in memory that may be overwritten: its own if that is safe, else a copy."""
        storage, builder = array.storage, self.builder
        is_spent = storage is not None and storage.is_scratch and not self._readers[storage]
        # What was filled outside the present loop is read again on its next turn.
        if is_spent and array.is_whole and builder.home(array.depth) is builder.block:
            return array
        return View.in_memory(builder, array.type, array.shape).assign(array)

    def run(self, program: Any, arguments: Sequence[View]) -> list[View]:
        """The results of a jaxpr."""
        jaxpr = getattr(program, "jaxpr", program)
        (plans, needed), arrays = _planned(jaxpr), {}

        def bind(variables: Sequence[Any], values: Sequence[Any]) -> None:
            for variable, value in zip(variables, values, strict=True):
                if variable in needed:
                    arrays[variable] = value
                    self._count(value, 1)

        def read(atom: Any) -> View:
            return self._constant(atom, atom.val) if isinstance(atom, Literal) else arrays[atom]

        constants = zip(jaxpr.constvars, getattr(program, "consts", ()), strict=True)
        bind(jaxpr.constvars, [v in needed and self._constant(v, value) for v, value in constants])
        bind(jaxpr.invars, arguments)
        for plan in plans:
            operands = [read(atom) for atom in plan.eqn.invars]
            for variable in plan.last_read:
                self._count(arrays.pop(variable), -1)
            bind(plan.eqn.outvars, self._applied(plan, operands))
        results = [read(atom) for atom in jaxpr.outvars]
        for array in arrays.values():
            self._count(array, -1)
        return results

    def _constant(self, atom: Any, value: Any) -> View:
        if isinstance(value, jax.core.Tracer | jax.Ref):
            raise Unsupported("it reads a mutable array, or a value that is being traced")
        return View.constant(self.builder, value, atom.aval.dtype)

    def _applied(self, plan: _Plan, operands: list[View]) -> Sequence[View]:
        eqn, builder = plan.eqn, self.builder
        if (called := called_by(eqn)) is not None:
            return self.run(called, operands)
        if (rule := self._rules.get(eqn.primitive.name)) is None:
            raise Unsupported(f"there is no rule for the operation '{eqn.primitive.name}'")
        operation = Operation(self, eqn, plan.is_only_summed)
        if plan.has_large_array and self._may_move(eqn):
            with builder.inside(builder.home(max((a.depth for a in operands), default=0))):
                results = rule(operation, *operands)
        else:
            results = rule(operation, *operands)
        return results if eqn.primitive.multiple_results else [results]

    def _may_move(self, eqn: JaxprEqn) -> bool:
        """Whether it may leave the loops that do not change its operands, as single values do."""
        if eqn.primitive.name in ("empty", "empty2", "jaxsplit_loop"):
            return False
        # A loop that a test guards might never end without that test, and steps belong to an orbit.
        return eqn.primitive.name != "while" and not any(map(_has_while, subprograms(eqn)))


def _has_while(jaxpr: Any) -> bool:
    return any(
        eqn.primitive.name in ("while", "jaxsplit_loop") or any(map(_has_while, subprograms(eqn)))
        for eqn in jaxpr.eqns
    )
