"""Problems with constraints, each feasible where it is at most 0.

A design's constraints are shares of their limits, so that a violation of 0.01 means the same in each.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array


def ma_example_1(x: Array) -> Array:
    """The MA paper's Example 1, negated. `sinc` gives the limit where the formula is 0/0 at x[0] = 0."""
    u, v = x
    return -((2 * np.pi * jnp.sinc(2 * u)) ** 3) * jnp.sin(2 * np.pi * v) / jnp.where(u + v == 0, 1, u + v)


MA_EXAMPLE_1_LIMITS = (lambda x: x[0] ** 2 - x[1] + 1, lambda x: 1 - x[0] + (x[1] - 4) ** 2)

_PLATE = 0.0625  # inches


def pressure_vessel(x: Array) -> Array:
    """The cost of a vessel. x: shell and head thickness in sixteenths of an inch, radius, length."""
    shell, head, radius, length = _PLATE * x[0], _PLATE * x[1], x[2], x[3]
    material = 0.6224 * shell * radius * length + 1.7781 * head * radius**2
    return material + 3.1661 * shell**2 * length + 19.84 * shell**2 * radius


def pressure_vessel_limits(x: Array) -> Array:
    """Shell thickness, head thickness, volume."""
    shell, head, radius, length = _PLATE * x[0], _PLATE * x[1], x[2], x[3]
    volume = np.pi * radius**2 * (length + 4 / 3 * radius)
    return jnp.stack([0.0193 * radius / shell - 1, 0.00954 * radius / head - 1, 1 - volume / 1_296_000])


def spring(x: Array) -> Array:
    """The weight of a coil spring. x: wire diameter, coil diameter, number of active coils."""
    wire, coil, turns = x
    return (turns + 2) * coil * wire**2


def spring_limits(x: Array) -> Array:
    """Deflection, shear stress, surge frequency, outer diameter."""
    wire, coil, turns = x
    deflection = coil**3 * turns / (71785 * wire**4)
    shear = (4 * coil**2 - wire * coil) / (12566 * (coil - wire) * wire**3) + 1 / (5108 * wire**2)
    surge = 140.45 * wire / (coil**2 * turns)
    return jnp.stack([1 - deflection, shear - 1, 1 - surge, (wire + coil) / 1.5 - 1])


def welded_beam(x: Array) -> Array:
    """The cost of a welded cantilever. x: weld thickness, weld length, bar height, bar thickness."""
    weld, length, height, thickness = x
    return 1.10471 * weld**2 * length + 0.04811 * height * thickness * (14 + length)


def welded_beam_limits(x: Array) -> Array:
    """Shear stress, bending stress, weld against bar, material cost, thinnest weld, deflection, buckling."""
    weld, length, height, thickness = x
    load, span, young, rigidity = 6000, 14, 30e6, 12e6
    depth = (weld + height) / 2
    reach = jnp.sqrt(length**2 / 4 + depth**2)
    inertia = 2 * math.sqrt(2) * weld * length * (length**2 / 12 + depth**2)
    direct, torsion = load / (math.sqrt(2) * weld * length), load * (span + length / 2) * reach / inertia
    shear = jnp.sqrt(direct**2 + direct * torsion * length / reach + torsion**2)
    bending = 6 * load * span / (thickness * height**2)
    material = 0.10471 * weld**2 + 0.04811 * height * thickness * (span + length)
    deflection = 4 * load * span**3 / (young * height**3 * thickness)
    taper = 1 - height / (2 * span) * math.sqrt(young / (4 * rigidity))
    buckling = 4.013 * young * height * thickness**3 / (6 * span**2) * taper
    shares = [shear / 13600, bending / 30000, weld / thickness, material / 5, 0.125 / weld, deflection / 0.25]
    return jnp.stack([*(share - 1 for share in shares), 1 - buckling / load])
