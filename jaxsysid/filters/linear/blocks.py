"""A linear recursion as matrix products over blocks of samples. States are rows here."""

import functools
import operator
from typing import Any

from jaxtyping import Float

from jaxsysid.filters.linear.library import library_of
from jaxsysid.filters.linear.system import Square

_SQUARINGS = 5
BLOCK = 2**_SQUARINGS

Row = Float[Any, "*batch 1 states"]
Seen = Float[Any, "*batch samples outputs"]


def flipped(matrices: Any) -> Any:
    """Transposed, and laid out afresh, which NumPy multiplies faster."""
    return matrices.mT.copy()


class Lifted:
    """The recursion `x⁺ = closed x`, seen through the sensors, a block of samples at a time."""

    def __init__(self, closed: Square, sensors: Any, blocks: int) -> None:
        self.closed, self.sensors, self.blocks, self._library = closed, sensors, blocks, library_of(closed)
        self.views, power = sensors, closed
        for _ in range(_SQUARINGS):
            self.views, power = self._joined(self.views, self.views @ power), power @ power
        self.leaps = [power]
        """Over one block, two, four and so on."""
        while len(self.leaps) < blocks.bit_length():
            self.leaps.append(self.leaps[-1] @ self.leaps[-1])

    def _joined(self, upper: Any, lower: Any) -> Any:
        return self._library.xp.concatenate([upper, lower], -2)

    def _reaches(self) -> list[tuple[int, Square]]:
        return [(1 << place, leap) for place, leap in enumerate(self.leaps) if 1 << place < self.blocks]

    def _seen_from(self, starts: Float[Any, "*batch blocks states"]) -> Seen:
        return (starts @ flipped(self.views)).reshape(*starts.shape[:-2], -1, self.sensors.shape[-2])

    def free(self, start: Row) -> Seen:
        for reach, leap in self._reaches():
            start = self._joined(start, start[..., : self.blocks - reach, :] @ leap.mT)
        return self._seen_from(start)

    def forced(self, start: Row, *loads: tuple[Any, Float[Any, "*batch samples columns"]]) -> Seen:
        """Each load is a forcing and its drive.

        Every block runs from rest, side by side; the states that they hand on are added afterwards.
        """
        xp, onward = self._library.xp, flipped(self.closed)
        pushes = functools.reduce(operator.add, (drive @ flipped(forcing) for forcing, drive in loads))
        pushes = pushes.reshape(*pushes.shape[:-2], self.blocks, BLOCK, -1)

        def advance(states: Any, push: Any) -> tuple[Any, tuple[Any]]:
            return states @ onward + push, (states,)

        ends, (states,) = self._library.scan(advance, xp.zeros_like(pushes[..., 0, :]), xp.moveaxis(pushes, -2, 0))
        starts = self._joined(start, ends[..., :-1, :])
        for reach, leap in self._reaches():
            starts = self._joined(starts[..., :reach, :], starts[..., reach:, :] + starts[..., :-reach, :] @ leap.mT)
        later = self._seen_from(starts)
        return later + xp.moveaxis(states @ flipped(self.sensors), 0, -2).reshape(later.shape)

    def adjoint(self, weights: Seen) -> Row:
        """The transpose of `free`."""
        parts = weights.reshape(*weights.shape[:-2], self.blocks, -1) @ self.views
        for reach, leap in reversed(self._reaches()):
            over = parts.shape[-2] - reach
            parts = self._joined(parts[..., :over, :] + parts[..., reach:, :] @ leap, parts[..., over:reach, :])
        return parts

    def gramian(self, count: Any) -> Square:
        """The information on the start in the first `count` samples, built up by the binary digits of its blocks."""
        xp, views, outputs = self._library.xp, self.views, self.sensors.shape[-2]
        rest = xp.where(xp.arange(BLOCK * outputs)[:, None] < count % BLOCK * outputs, views, 0)
        found, run = rest.mT @ rest, views.mT @ views
        for place, leap in enumerate(self.leaps):
            added = lambda run=run, leap=leap, found=found: run + leap.mT @ found @ leap  # noqa: E731
            found = self._library.cond((count // BLOCK >> place) & 1, added, lambda found=found: found)
            run = run + leap.mT @ run @ leap
        return found
