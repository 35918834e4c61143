"""The exact step of a linear system, over an interval of any length."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsysid.filters.linear.library import MOST_REPEATS, library_of
from jaxsysid.filters.linear.system import Square, System
from jaxsysid.schemes.exact import with_held_input

# The series is exact in float64 for a step in which no mode moves by more than this many radians.
_TERMS, _SMALL_ANGLE = 16, 0.5


class Step(NamedTuple):
    transition: Square
    forcing: Float[Any, "*batch states columns"]
    """From a row of `Columns.drive`."""
    covariance: Square


def _largest_row(matrices: Square) -> Any:
    return abs(matrices).sum(axis=-1, keepdims=True).max(axis=-2, keepdims=True)


def _fastest(matrices: Square) -> Any:
    """An upper bound on the eigenvalues. A high power keeps the units of the states from loosening it much."""
    power = matrices / (scale := _largest_row(matrices) + 1)
    for _ in range(4):
        power = power @ power
    return scale * _largest_row(power) ** (1 / 16)


def stepper(system: System, columns: int, longest: Any, *, noisy: bool = True) -> Callable[[Any], Step]:
    """From a length to its step: a small one by a series whose terms all lengths share, doubled as often as need be.

    `columns` are those of the drive. Unless it is `noisy`, the covariance is empty.
    """
    dynamics, library = system.dynamics, library_of(system.dynamics)
    xp, size = library.xp, dynamics.shape[-2]
    inputs, kicked = dynamics.shape[-1] - size - 1, size if noisy else 0
    if not system.continuous:
        unused = xp.zeros((*dynamics.shape[:-1], columns - 1 - inputs))
        return lambda _: Step(
            dynamics[..., :size], xp.concatenate([dynamics[..., size:], unused], -1), system.excitation
        )
    powers, orders = (columns - 1) // inputs if inputs else 1, np.arange(1.0, _TERMS + 1)
    unit = xp.minimum(_SMALL_ANGLE / _fastest(library.held(dynamics[..., :size])), xp.where(longest > 0, longest, 1))
    small = with_held_input(unit * dynamics, powers)

    def following(terms: tuple[Any, Any], order: Any) -> tuple[tuple[Any, Any], tuple[Any, Any]]:
        turned = small[..., :kicked, :kicked] @ terms[1]
        return (small @ terms[0] / (order + 1), (turned + turned.mT) / (order + 1)), terms

    series = library.scan(following, (small, unit * system.excitation[..., :kicked, :kicked]), orders)[1]

    def double(carry: tuple[Any, ...]) -> tuple[Any, Any]:
        # The transition less the identity, so that squaring loses no digits.
        change, covariance = carry
        transition = xp.eye(kicked) + change[..., :kicked, :kicked]
        return 2 * change + change @ change, covariance + transition @ covariance @ transition.mT

    def step(length: Any) -> Step:
        units = xp.where(length > 0, length / unit, 1)
        doublings = xp.clip(xp.ceil(xp.log2(units)), 0, MOST_REPEATS)
        weights = (units * 2.0**-doublings)[..., 0, :] ** orders
        start = tuple(xp.einsum("...k,k...ij->...ij", weights, terms) for terms in series)
        change, covariance = library.repeated(double, start, doublings)
        # The drive's coefficients go with powers of the interval's fraction, and the series' with those of the unit.
        forcing = change[..., :size, size:] / units ** np.append(0.0, np.repeat(np.arange(powers), inputs))
        return Step(xp.eye(size) + change[..., :size, :size], forcing, (covariance + covariance.mT) / 2)

    return step
