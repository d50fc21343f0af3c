"""A method of your own: a (1 + lambda) evolution strategy that adapts its step to its success."""

import jax.numpy as jnp

import jaxmonkey as jm


class Hiker(jm.Method):
    population_size: int = 10  # ints are compiled in
    growth: float = 1.5  # floats are traced, so they can be swept

    def init(self, search, rng):
        search, parent = search.populate(rng, 1)
        return search, (parent, jnp.array(0.3))

    def step(self, search, state, rng):
        parent, spread = state
        steps = spread * search.space.width * rng.normal((self.population_size, search.space.dim))
        search, children = search.evaluate(parent.x + steps)
        child = children.fittest()
        improved = child.score < parent.score
        spread *= jnp.where(improved[0], self.growth, 1 / self.growth)
        spread = jnp.where(spread < 1e-6, 0.3, jnp.minimum(spread, 0.3))  # look afar again when stuck
        return search, (child.where(improved, parent), spread)


if __name__ == "__main__":
    result = jm.minimize(jm.problems.get("sphere", dim=10, shift=1), method=Hiker(), runs=8, max_evals=5000)
    print(result)
    assert result.fun.max() < 1e-3
