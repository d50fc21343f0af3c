"""An evaluator to try one phase of a method with."""

import jax.numpy as jnp
import numpy as np

from jaxmonkey.core.task import blank_tally, open_iteration
from jaxmonkey.run.request import Request

_BINDINGS = []  # which must outlive their evaluators


def evaluator(fun, bounds, args=(), **options):
    """A fresh evaluator, and a stream of random numbers."""
    task, bindings = Request.read(fun, bounds, "de", **options).task(args)
    _BINDINGS.extend(bindings)
    return open_iteration(task, np.array([1, 2], np.uint32), blank_tally(task, jnp.int32(0)), first=True)
