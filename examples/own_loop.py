"""A `Solver` inside your own `scan`, recording the best value at every step."""

import jax

import jaxmonkey as jm


def loss(x, centre):
    return ((x - centre) ** 2).sum()


solver = jm.Solver(loss, jm.Box(-5, 5, shape=4), method="de", max_evals=10_000)


@jax.jit
def search(key, centre):
    def step(state, _):
        state = solver.step(state, args=(centre,))
        return state, solver.result(state).fun

    state, values = jax.lax.scan(step, solver.init(key, args=(centre,)), length=100)
    return solver.result(state), values


result, values = search(jax.random.key(0), 1.5)
print(values[::20], result, sep="\n")
assert abs(result.x - 1.5).max() < 0.01
