"""An evaluator to try one phase of a method with."""

import jax.numpy as jnp
import numpy as np

from jaxmonkey.core import engine
from jaxmonkey.run.request import Request


def evaluator(fun, bounds, **options):
    """A fresh evaluator, and a stream of random numbers."""
    task, bindings = Request.read(fun, bounds, "de", **options).task(())
    for binding in bindings:
        binding.pin()
    return engine._open(task, np.array([1, 2], np.uint32), engine.blank_tally(task, jnp.int32(0)), first=True)
