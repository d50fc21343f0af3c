"""The work that every contender is timed on."""

import jax

from jaxmonkey.studies.speed import BOUND, rastrigin, timed

__all__ = ["BOUND", "POPULATION", "SIZES", "rastrigin", "timed", "watched"]

POPULATION = 50
# dimension: runs, evaluations a run
SIZES = {30: (100, 20_000), 1000: (8, 10_000), 10_000: (8, 3_000)}


def watched(fun, sizes):
    """`fun`, which adds to `sizes` the number of points in each batch that it really computes."""

    def note(values):
        sizes.append(values.size)
        return values

    @jax.custom_jvp  # a callback has no derivative, so a method would turn to differences
    def noted(value):
        return jax.pure_callback(note, value, value, vmap_method="broadcast_all")

    noted.defjvp(lambda values, changes: (noted(*values), *changes))
    return lambda x: noted(fun(x))
