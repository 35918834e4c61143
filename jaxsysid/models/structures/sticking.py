"""The forces of dry contacts that stick.

A contact carries whatever force keeps it still, up to its friction. Taken literally that jumps where the sliding
stops, and a scheme with fixed steps chatters about the jump. So the force also takes out what is left of the
velocity, within one sub-step. A contact at rest then stays exactly at rest, no sub-steps are added, no size has to be
chosen in the user's units, and the motion tends to Coulomb's as the sub-steps shrink.
"""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxsysid.numerics.factors import product
from jaxsysid.numerics.spectral import inverse

Contacts = Float[Array, " contacts"]
Mobility = Float[Array, "contacts contacts"]
Sides = Int[Array, " contacts"]
"""1 or -1 for a contact at its upper or lower bound, and 0 for one that is held."""

# In seconds. The only sample of a record has a step of zero.
_SHORTEST_STEP = 1e-12
_BOLD_TURNS = 5


def contact_forces(limits: Contacts, rates: Contacts, gains: Contacts, mobility: Mobility, step: Any) -> Contacts:
    """The contacts slide at `rates`, which grow at `gains - mobility @ forces`.

    With no `step` it is Coulomb's law as it stands, and its slopes are those of sliding even at rest.
    """
    own = jnp.stack([mobility[index, index] for index in range(len(limits))])
    # Between two points that cannot move each other there is nothing to hold.
    moves = own > 0
    masses = 1 / jnp.where(moves, own, 1)
    if step is None:
        low, high = jnp.where(rates > 0, limits, -limits), jnp.where(rates < 0, -limits, limits)
        holding = _holding(gains, gains, mobility, masses, low, high)
        shares = jnp.where(rates == 0, holding / _larger(limits, holding), jnp.sign(rates))
        return limits * lax.stop_gradient(shares)
    settling = rates / jnp.maximum(step, _SHORTEST_STEP)
    holding = _holding(gains, gains + settling, mobility, masses, -limits, limits)
    return limits * jnp.where(moves, _shares(limits, holding, masses * settling), jnp.sign(rates))


def _larger(limits: Contacts, holding: Contacts) -> Contacts:
    """In size, and never zero. A derivative of `where` is far smaller a program than one of `maximum` and `abs`."""
    return jnp.where(
        holding > limits, holding, jnp.where(holding < -limits, -holding, jnp.where(limits > 0, limits, 1))
    )


def _shares(limits: Contacts, holding: Contacts, stopping: Contacts) -> Contacts:
    """Of each limit, given the force that would keep the velocity and the further force that would stop it.

    Clipping their sum would turn the friction round one sub-step early at every reversal, which lowers the frequency.
    So the harder a contact is driven through, the nearer to zero velocity the turn is centred. It then takes about a
    sub-step however fast it is, and with its rounded ends that keeps the derivatives steady.
    """
    scale = 1 / _larger(limits, holding)
    still, further = (holding * scale) * (limits * scale), stopping * scale
    end = jnp.where(further < 0, -1.0, 1.0)
    reach = 1.5 * (1 - end * still) + 8 * jnp.finfo(still.dtype).eps
    within = jnp.abs(further) < reach
    part = jnp.where(within, further, 0) * (1 / reach)
    return jnp.where(within, still + further * (1 - part * part * (1 / 3)), end)


def _holding(
    gains: Contacts, wanted: Contacts, mobility: Mobility, masses: Contacts, low: Contacts, high: Contacts
) -> Contacts:
    """The force that would keep each contact's velocity, while the others do what they can to take out `wanted`."""
    if len(gains) == 1:
        return masses * gains
    forces = _shared_out(masses * wanted, masses[:, None] * mobility, low, high)
    return forces + masses * (gains - product(mobility, forces))


def _shared_out(wanted: Contacts, coupling: Mobility, low: Contacts, high: Contacts) -> Contacts:
    """Forces within their bounds, with `coupling @ forces = wanted` in the rows of those that are at neither.

    It guesses which contacts slide, solves for the rest, and mends the guess. Mending all at once is quick but can go
    in circles, so later turns mend only the first that is wrong, which is Murty's rule.
    """
    count, damping = len(wanted), jnp.finfo(wanted.dtype).eps ** 0.5
    identity = jnp.eye(count, dtype=wanted.dtype)

    def solved(forces: Contacts, sides: Sides, wanted: Contacts, coupling: Mobility, *bounds: Contacts) -> Contacts:
        misfit = jnp.where(sides == 0, wanted - product(coupling, forces), jnp.where(sides < 0, *bounds) - forces)
        # Contacts side by side can share a load in many ways, so the step is slightly damped.
        slopes = jnp.where(sides[:, None] == 0, lax.stop_gradient(coupling) + damping * identity, identity)
        return forces + product(inverse(slopes), misfit)

    fixed = lax.stop_gradient((wanted, coupling, low, high))

    def turn(carry: tuple[Contacts, Sides, Array, Array]) -> tuple[Contacts, Sides, Array, Array]:
        (_, sides, _, turns), (wanted, coupling, low, high) = carry, fixed
        forces = solved(jnp.zeros_like(wanted), sides, *fixed)
        released = (sides * (wanted - product(coupling, forces)) < 0) & (low < high)
        mended = jnp.where(sides == 0, (forces > high).astype(int) - (forces < low), jnp.where(released, 0, sides))
        wrong = mended != sides
        chosen = (turns < _BOLD_TURNS) | (jnp.arange(count) == jnp.argmax(wrong))
        return forces, jnp.where(chosen, mended, sides), wrong.any(), turns + 1

    start = jnp.zeros_like(fixed[0]), jnp.zeros(count, int), jnp.array(True), jnp.array(0)
    forces, sides, *_ = lax.while_loop(lambda carry: carry[2] & (carry[3] < _BOLD_TURNS + 4 * count), turn, start)
    # One more step takes out the damping's bias, and alone carries the derivatives.
    return solved(forces, sides, wanted, coupling, low, high)
