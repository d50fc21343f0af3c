"""Points with several objectives, and which of them dominate which."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmonkey.core.stepwise.job import Reply
from jaxmonkey.core.xla.kernels import row


class Members(NamedTuple):
    """A row for each point. One that has failed, or is not there, has an infinite violation."""

    x: Array
    objectives: Array  # to be minimised
    violation: Array

    @classmethod
    def none(cls, x: Array, count: int, objectives: int) -> "Members":
        zeros = jnp.zeros((count, objectives), x.dtype)
        return cls(jnp.tile(x, (count, 1)), zeros, jnp.full(count, jnp.inf, x.dtype))

    @classmethod
    def of(cls, reply: Reply) -> "Members":
        samples = reply.samples
        assert samples.objectives is not None
        is_valid = reply.done & (samples.score < jnp.inf) & jnp.isfinite(samples.objectives).all(axis=1)
        violation = jnp.zeros_like(samples.score) if samples.violation is None else samples.violation
        objectives = jnp.where(is_valid[:, None], samples.objectives, 0)
        return cls(samples.x, objectives, jnp.where(is_valid, violation, jnp.inf))

    @property
    def is_valid(self) -> Array:
        return self.violation < jnp.inf

    def join(self, other: "Members") -> "Members":
        return jax.tree.map(lambda *fields: jnp.concatenate(fields), self, other)

    def take(self, indices: Array) -> "Members":
        return jax.tree.map(lambda field: row(field, indices), self)

    def only(self, mask: Array) -> "Members":
        return self._replace(violation=jnp.where(mask, self.violation, jnp.inf))

    def dominance(self, breaks_ties: bool = False) -> Array:
        """Whether each row dominates each column. Less violation always does (Deb et al. 2002, section VI).

        With `breaks_ties`, the earlier of two equal points dominates the later.
        """
        no_worse, is_better = jnp.array(True), jnp.array(False)
        for values in self.objectives.T:
            no_worse, is_better = (
                no_worse & (values[:, None] <= values),
                is_better | (values[:, None] < values),
            )
        if breaks_ties:
            is_better |= ~jnp.tri(len(self.x), dtype=bool)
        are_feasible = (self.violation[:, None] == 0) & (self.violation == 0)
        return (self.violation[:, None] < self.violation) | (are_feasible & no_worse & is_better)
