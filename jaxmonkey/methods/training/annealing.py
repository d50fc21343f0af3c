"""Adam, with a learning rate that rises at the start, and falls to zero as the budget ends."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxmonkey.core.evaluator import Evaluator

MOMENTUM = 0.8
# Adam's first steps follow few gradients, and a spread that is too large needs this long to shrink.
WARM_UP = 30
DECAY_SHARE = 0.6  # the last share of the budget, over which the rate falls


def adam() -> Any:
    import optax  # here, to keep `import jaxmonkey` quick

    return optax.scale_by_adam(MOMENTUM)


def rate(search: Evaluator, state: Any, largest: Array) -> Array:
    """The learning rate of Adam's next step from `state`."""
    share = jnp.minimum((state.count + 1) / WARM_UP, 1) * jnp.minimum((1 - search.progress) / DECAY_SHARE, 1)
    return largest * share.astype(largest.dtype)
