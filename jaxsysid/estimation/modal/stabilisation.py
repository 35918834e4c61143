"""Choose the physical modes: those that stay put as the order rises, and are stronger than chance."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxsysid.estimation.modal.subspace import Poles

_MOST_DAMPING = 0.2
# Two poles are the same within this share of their size, or this share of their decay rate if that is more.
_SAME_POLE, _SAME_IN_DECAYS = 0.006, 0.35
_SAME_IN_SCATTERS = 4
_SAME_SHAPE = 0.9
# Of the orders, the share in which a mode must be stable.
_LEAST_SUPPORT = 0.35
_OVER_CHANCE = 1.15
_EDGE = 0.02


class Diagram(NamedTuple):
    """Every pole in the band, at every order."""

    orders: np.ndarray
    frequencies: Float[np.ndarray, " poles"]
    damping_ratios: Float[np.ndarray, " poles"]
    stable: np.ndarray
    """Whether the order before has the same pole with the same shape."""
    modes: np.ndarray
    """The mode, counted from 0, to which each belongs; or -1."""


class Cluster(NamedTuple):
    pole: complex
    shape: Complex[np.ndarray, " channels"]
    order: int
    """The lowest that gives a pole near `pole`."""


def mac(first: Any, second: Any) -> Float[np.ndarray, "..."]:
    """The modal assurance criterion: 1 for shapes that differ by a factor, 0 for orthogonal ones.

    Each argument is one shape, or has one in each column; then the result has every pair.
    """
    first, second = np.asarray(first, complex), np.asarray(second, complex)
    if not (0 < first.ndim < 3 and 0 < second.ndim < 3) or len(first) != len(second):
        raise ValueError(
            f"Shapes must have one row for each of the same sensors; received {first.shape} and {second.shape}."
        )
    sizes = np.multiply.outer(*(np.sum(np.abs(shapes) ** 2, axis=0) for shapes in (first, second)))
    return np.abs(first.conj().T @ second) ** 2 / np.where(sizes > 0, sizes, np.inf)


def select(
    models: dict[int, Poles], band: tuple[float, float], chance: float, duration: float
) -> tuple[list[Cluster], Diagram]:
    orders = np.concatenate([np.full(len(model.poles), order) for order, model in models.items()])
    poles, shapes, strengths = (np.concatenate(parts, axis=-1) for parts in zip(*models.values(), strict=True))
    frequencies, ratios = np.abs(poles) / (2 * np.pi), -np.real(poles) / np.abs(poles)
    kept = (frequencies >= band[0]) & (frequencies <= band[1]) & (ratios > 0) & (ratios < _MOST_DAMPING)
    orders, poles, shapes, strengths, frequencies, ratios = (
        array[..., kept] for array in (orders, poles, shapes, strengths, frequencies, ratios)
    )
    reach = np.maximum(_SAME_POLE * np.abs(poles), -_SAME_IN_DECAYS * np.real(poles))
    # A short record scatters a pole by about the root of its decay rate over the duration.
    reach = np.maximum(reach, _SAME_IN_SCATTERS * np.sqrt(-np.real(poles) / duration))
    distances, similarity = np.abs(poles[:, None] - poles) / np.minimum.outer(reach, reach), mac(shapes, shapes)
    alike = (distances < 1) & (similarity > _SAME_SHAPE)
    stable = np.any(alike & (orders[:, None] == orders + 2), axis=1)
    free, groups = stable.copy(), []
    while free.any():
        seed = int(np.argmax((alike & free).sum(axis=1) * free))
        near = np.flatnonzero(alike[seed] & free)
        free[near] = free[seed] = False
        near = near[np.argsort(distances[seed, near])]
        members = near[np.unique(orders[near], return_index=True)[1]]
        if (
            len(members) >= max(2, _LEAST_SUPPORT * len(models))
            and np.median(strengths[members]) > _OVER_CHANCE * chance
        ):
            groups.append(members)
    clusters: list[tuple[Cluster, np.ndarray]] = []
    for members in groups:
        pole = complex(np.median(np.real(poles[members])), np.median(np.imag(poles[members])))
        gaps = np.abs(poles[members] - pole)
        typical = members[gaps <= np.median(gaps)][0]
        # A high order splits one mode in two, inside its own bandwidth and with the same shape.
        twins = (
            abs(pole.imag - other.pole.imag) < -1.5 * (pole.real + other.pole.real)
            and mac(shapes[:, typical], other.shape) > 0.8
            for other, _ in clusters
        )
        # Where the excitation or a filter stops short, a model imitates the step with a pole.
        margin = max(-pole.real, _EDGE * abs(pole))
        if not any(twins) and 2 * np.pi * band[0] + margin < abs(pole) < 2 * np.pi * band[1] - margin:
            clusters.append((Cluster(pole, shapes[:, typical], int(orders[typical])), members))
    clusters.sort(key=lambda pair: abs(pair[0].pole))
    labels = np.full(len(poles), -1)
    for number, (_, members) in enumerate(clusters):
        labels[members] = number
    return [cluster for cluster, _ in clusters], Diagram(orders, frequencies, ratios, stable, labels)
