"""Elements join two points of a structure.

An element's `extension` is the displacement of its second point less that of its first, and `rate` is how
fast that grows. A positive force pulls the two points together. Besides a structure's own points there are
`"ground"`, which moves with the base, and `"fixed"`, which stays still while the base moves.
"""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsysid.compiler.tracing import is_zero
from jaxsysid.models.core.checks import check_sign

__all__ = ["Cable", "Damper", "Element", "Friction", "Gap", "Hysteresis", "Neural", "PolynomialSpring", "Spring"]

Scalar = Float[Array, ""]
Internal = Float[Array, " internal"]

# A slack so far below zero that no motion opens the contact.
_ALWAYS_CLOSED = -1e6
# In m/s, for friction that is given no smoothing and cannot stick.
STAND_IN_SMOOTHING = 1e-3


class Element(eqx.Module):
    """Subclass this with the parameters as fields, and write `force`.

    An element with a memory also sets `state_size` and writes `state_rate`. Its states start at zero.
    """

    first: str = eqx.field(static=True)
    second: str = eqx.field(static=True)

    state_size: ClassVar[int] = 0

    @abc.abstractmethod
    def force(self, extension: Scalar, rate: Scalar, state: Internal) -> Scalar: ...

    def state_rate(self, extension: Scalar, rate: Scalar, state: Internal) -> Internal:
        return jnp.zeros(self.state_size)

    def _stiffest(self) -> "Element":
        """A version that is, at rest, as stiff as this one ever gets. It sets the number of sub-steps."""
        return self

    def _check_values(self) -> None:
        """Refuse values that make no physical sense."""


class Spring(Element):
    """A linear spring, with a viscous damper beside it if `damping` is given."""

    stiffness: Any
    damping: Any = 0.0

    def force(self, extension: Scalar, rate: Scalar, state: Internal) -> Scalar:
        return self.stiffness * extension + self.damping * rate


class Damper(Element):
    """A viscous damper."""

    damping: Any

    def force(self, extension: Scalar, rate: Scalar, state: Internal) -> Scalar:
        return self.damping * rate


class PolynomialSpring(Element):
    """`stiffness e + quadratic e² + cubic e³`, and `higher[0] e⁴` and so on."""

    stiffness: Any = 0.0
    quadratic: Any = 0.0
    cubic: Any = 0.0
    higher: Any = ()

    def force(self, extension: Scalar, rate: Scalar, state: Internal) -> Scalar:
        force = jnp.zeros_like(extension)
        for coefficient in reversed([self.stiffness, self.quadratic, self.cubic, *self.higher]):
            force = (force + coefficient) * extension
        return force


def _ramp(overlap: Scalar, width: Any) -> Scalar:
    """`max(overlap, 0)`, with its corner replaced by a parabola from `-width / 2` to `width / 2`."""
    inside = jnp.abs(overlap) < width / 2
    rounded = (overlap + width / 2) ** 2 / (2 * jnp.where(width > 0, width, 1))
    return jnp.where(inside, rounded, jnp.where(overlap > 0, overlap, 0))


class Cable(Element):
    """A spring that only pulls, once the extension passes `slack`. `smoothing` is the width of the corner."""

    stiffness: Any
    slack: Any = 0.0
    smoothing: Any = 0.0

    def force(self, extension: Scalar, rate: Scalar, state: Internal) -> Scalar:
        return self.stiffness * _ramp(extension - self.slack, self.smoothing)

    def _stiffest(self) -> "Cable":
        return eqx.tree_at(lambda cable: cable.slack, self, self.slack * 0 + _ALWAYS_CLOSED)

    def _check_values(self) -> None:
        check_sign("smoothing", self.smoothing, zero_allowed=True)


class Gap(Element):
    """A stop that only pushes, once the points have closed in by `gap`. `smoothing` is as in `Cable`."""

    stiffness: Any
    gap: Any = 0.0
    smoothing: Any = 0.0

    def force(self, extension: Scalar, rate: Scalar, state: Internal) -> Scalar:
        return -self.stiffness * _ramp(-extension - self.gap, self.smoothing)

    def _stiffest(self) -> "Gap":
        return eqx.tree_at(lambda stop: stop.gap, self, self.gap * 0 + _ALWAYS_CLOSED)

    def _check_values(self) -> None:
        check_sign("smoothing", self.smoothing, zero_allowed=True)


class Friction(Element):
    """Coulomb friction: it sticks under any force up to `friction`, and resists sliding with that force.

    With a `smoothing` above zero it is `friction * tanh(rate / smoothing)`, which creeps under any force, and needs
    more sub-steps the smaller that is.
    """

    friction: Any
    smoothing: Any = 0.0
    _sticks: bool = eqx.field(default=False, static=True, init=False, repr=False)
    """Whether it was made with no smoothing. Only then does a structure work out the force that holds it."""

    def __post_init__(self) -> None:
        if is_zero(self.smoothing) and type(self).force is not Friction.force:
            # A law of the user's own cannot be held still, and may well divide by the smoothing.
            self.smoothing = STAND_IN_SMOOTHING
        self._sticks = is_zero(self.smoothing)

    def force(self, extension: Scalar, rate: Scalar, state: Internal) -> Scalar:
        if not self._sticks:
            return self.friction * jax.lax.tanh(rate / self.smoothing)
        smooth = self.smoothing > 0
        return self.friction * jnp.where(smooth, jnp.tanh(rate / jnp.where(smooth, self.smoothing, 1)), jnp.sign(rate))

    def _check_values(self) -> None:
        check_sign("smoothing", self.smoothing, zero_allowed=True)
        if not self._sticks and is_zero(self.smoothing):
            raise ValueError("smoothing must be positive in a model made with one. Make it with none for it to stick.")


class Hysteresis(Element):
    """Bouc-Wen hysteresis. The force z follows `z' = α v − β |v| z |z|^(n−1) − γ v |z|^n`."""

    alpha: Any
    beta: Any = 0.0
    gamma: Any = 0.0
    exponent: Any = 1.0

    state_size = 1

    def force(self, extension: Scalar, rate: Scalar, state: Internal) -> Scalar:
        return state[0]

    def state_rate(self, extension: Scalar, rate: Scalar, state: Internal) -> Internal:
        z = state[0]
        # Every record starts at z = 0, where a plain power has no finite derivative.
        power = jnp.where(z == 0, 0, jnp.exp(self.exponent * jnp.log(jnp.where(z == 0, 1, jnp.abs(z)))))
        signed = jnp.where(z < 0, -power, power)
        return (self.alpha * rate - self.beta * jnp.abs(rate) * signed - self.gamma * rate * power)[None]

    def _check_values(self) -> None:
        check_sign("exponent", self.exponent, zero_allowed=False)


class Neural(Element):
    """A force that a small network gives from the extension and its rate, for what the other elements miss.

    It is zero at rest, and everywhere until `sid.train` has fitted the weights under `NAME.network`.

    Args:
        extension, rate, force: Their typical sizes, by which the network's inputs and output are scaled. Without
            a `rate` the force depends on the extension alone.
        key: Draws the first weights.
        network: An `eqx.nn.MLP` or the like, from those one or two inputs to a scalar, in place of the default of
            one hidden layer of `width` tanh units. It is taken as it is.
    """

    network: Any
    _scales: tuple[float, float | None, float] = eqx.field(static=True)

    def __init__(
        self,
        first: str,
        second: str,
        *,
        extension: float,
        force: float,
        rate: float | None = None,
        key: PRNGKeyArray | None = None,
        width: int = 16,
        network: Any = None,
    ) -> None:
        for name, size in (("extension", extension), ("force", force), ("rate", 1 if rate is None else rate)):
            if not (isinstance(size, int | float) and size > 0):
                raise ValueError(f"{name} is a typical size, and must be a number above zero; received {size!r}.")
        if network is None:
            key = jax.random.key(0) if key is None else key
            network = eqx.nn.MLP(1 if rate is None else 2, "scalar", width, 1, jnp.tanh, use_final_bias=False, key=key)
            network = eqx.tree_at(lambda whole: whole.layers[-1].weight, network, replace_fn=jnp.zeros_like)
        self.first, self.second, self.network, self._scales = first, second, network, (extension, rate, force)

    def force(self, extension: Scalar, rate: Scalar, state: Internal) -> Scalar:
        by_extension, by_rate, size = self._scales
        motion = jnp.stack([extension / by_extension, *([] if by_rate is None else [rate / by_rate])])
        with jax.default_matmul_precision("highest"):
            return size * jnp.reshape(self.network(motion) - self.network(jnp.zeros_like(motion)), ())
