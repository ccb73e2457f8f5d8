"""Error estimates from a step's own stages.

A null rule is a weighted sum of the stage forces that vanishes up to some power of the step, its
degree (Berntsen and Espelid 1991, for quadrature; Blanes, Casas and Thalhammer 2019, for
splitting). The weights follow from the coefficients, so a new method needs no further data.
"""

import functools
from typing import NamedTuple

import numpy as np

from jaxsplit.methods.method import Method

_HIGHEST_DEGREE = 5  # higher ones react too late to a thin disc or a close pass


class NullRule(NamedTuple):
    """Weights for a method's kicks, of total size 1, whose sum over forces is O(h^degree).

    On smooth motion, the step's error in velocity is near `constant · e · (e / lower)^exponent`,
    where e is h times that sum, and `lower` is a difference of lower order: see `null_rule`.
    """

    weights: tuple[complex, ...]
    degree: int
    constant: float
    exponent: float


def stage_lengths(method: Method, with_ends: bool) -> tuple[np.ndarray, np.ndarray]:
    """Drifts, and one kick fewer. `with_ends` adds kicks of length 0 at both ends of the step."""
    drift, kick = np.array(method.drift), np.array(method.kick)
    if len(drift) > len(kick):
        if not with_ends:
            return drift, kick
        kick = np.pad(kick, 1)
    return np.pad(drift, 1), kick


def _newtonian_terms(drift: np.ndarray, kick: np.ndarray) -> list[list[np.ndarray]]:
    """For each power of h, its factors in the stage forces of x″ = f(x): one for each tree."""
    nodes = np.cumsum(drift[:-1])
    twice_integrated = np.tril(nodes[:, None] - nodes, -1) * kick
    forces: list[list[np.ndarray]] = [[np.ones_like(nodes)]]
    positions: list[list[np.ndarray]] = [[], [nodes]]
    for power in range(1, _HIGHEST_DEGREE + 1):
        forces.append(
            [x * f for k in range(1, power + 1) for x in positions[k] for f in forces[power - k]]
        )
        positions.append([twice_integrated @ f for f in forces[power - 1]])
    return forces


def _general_terms(drift: np.ndarray, kick: np.ndarray) -> list[list[np.ndarray]]:
    """The same for any two flows, with a stage's force taken as the mean rate over its kick."""
    drifted, kicked = np.cumsum(drift[:-1]), np.cumsum(kick) - kick / 2
    area = np.cumsum(kick * drifted) - kick * drifted / 2
    second = [drifted**2, drifted * kicked, kicked**2, kick**2, area]
    return [[np.ones_like(kick)], [drifted, kicked], second, [drifted**3]]


def _weights(terms: list[list[np.ndarray]]) -> tuple[np.ndarray, int]:
    """The null rule of the highest degree, and among those the one with the largest next term."""
    for degree in range(len(terms) - 1, 0, -1):
        _, sizes, basis = np.linalg.svd(np.concatenate(terms[:degree]))
        null = basis[np.sum(sizes > 1e-11 * sizes[0]) :].conj()
        if len(null):
            _, sizes, best = np.linalg.svd(np.array(terms[degree]) @ null.T)
            if sizes[0] > 1e-9:
                weights = best[0].conj() @ null
                return weights / abs(weights).sum(), degree
    return np.ones_like(terms[0][0]), 0


@functools.cache
def null_rule(method: Method, newtonian: bool, with_ends: bool) -> NullRule:
    """The rule for `stage_lengths(method, with_ends)`.

    With the ends, `lower` is h times the change of the force over the step; without them, it is
    the change of the velocity. A method of one stage has the weight 1, and degree 1 by subtracting
    the force of the step before.
    """
    drift, kick = stage_lengths(method, with_ends)
    terms = (_newtonian_terms if newtonian else _general_terms)(drift, kick)
    weights, degree = _weights(terms[: method.order + 1]) if len(kick) > 1 else (np.ones(1), 1)
    exponent = (method.order - degree) / max(degree - with_ends, 1)

    # On a circle the residual is at its smallest beside the error, and the error adds up least.
    ellipse, circle = (_constant(method, weights, exponent, with_ends, e) for e in (0.5, 0.0))
    return NullRule(tuple(weights.tolist()), degree, max(ellipse, circle / 2), exponent)


def _constant(
    method: Method, weights: np.ndarray, exponent: float, with_ends: bool, eccentricity: float
) -> float:
    """The error over its estimate, on steps of like difficulty all round a Kepler orbit."""
    step = functools.partial(_kepler_step, *stage_lengths(method, with_ends))
    anomaly, minor = np.linspace(0, np.pi, 16), np.sqrt(1 - eccentricity**2)
    r = 1 - eccentricity * np.cos(anomaly)
    x = np.array([np.cos(anomaly) - eccentricity, minor * np.sin(anomaly)])
    v = np.array([-np.sin(anomaly), minor * np.cos(anomaly)]) / r
    h = 10 ** (-3 / method.order) * r**1.5
    x1, v1, forces = step(x, v, h)
    halves = step(*step(x, v, h / 2)[:2], h / 2)
    residual = np.tensordot(weights, forces, 1)
    if len(weights) == 1:
        residual = step(x1, v1, h)[2][0] - residual
    size = functools.partial(np.linalg.norm, axis=0)
    e = h * size(residual)
    lower = h * size(forces[-1] - forces[0]) if with_ends else size(v1 - v)
    error = np.hypot(size(v1 - halves[1]), size(x1 - halves[0]) / r**1.5)
    return float(np.median(error / (e * (e / lower) ** exponent)))


def _kepler_step(
    drift: np.ndarray, kick: np.ndarray, x: np.ndarray, v: np.ndarray, h: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    forces = []
    for a, b in zip(drift, kick, strict=False):
        x = x + a * h * v
        forces.append(-x / np.sum(x * x, axis=0) ** 1.5)
        v = v + b * h * forces[-1]
    return (x + drift[-1] * h * v).real, v.real, np.array(forces)
