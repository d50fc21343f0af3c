"""Searches on a mesh. It runs in a process of its own, since a process has its devices from the start."""

import sys
import tempfile

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxmonkey as jm

jax.config.update("jax_num_cpu_devices", 2)
BOX, SPLIT = jm.Box(-5, 5, shape=2), PartitionSpec("data")
DATA = np.array([[0.0, 1], [2, 1], [-2, 3], [0, 3]], np.float32)
EXPLICIT, AUTO = (jax.make_mesh((2,), ("data",), (kind,)) for kind in (AxisType.Explicit, AxisType.Auto))


class Descend(jm.Method):
    """One gradient step from x0, of the length that solves `spread` exactly."""

    def init(self, search, rng):
        return search.evaluate(search.start)[0], ()

    def step(self, search, state, rng):
        search, _, slope = search.gradient(search.best.x)
        return search.evaluate((search.best.x - slope / 2)[None])[0], ()


def spread(x, data):
    return ((x - data) ** 2).sum(1).mean()


def solve(data, fun=spread, method=None, **options):
    limit = {"max_evals": 1500} if method else {"max_iters": 1, "x0": [4, 4]}
    return jm.minimize(fun, BOX, method=method or Descend(), args=(data,), **limit | options)


def sharded(mesh):
    return jax.device_put(DATA, NamedSharding(mesh, SPLIT))


def is_mean(x, data=DATA):
    np.testing.assert_allclose(x, np.broadcast_to(data.mean(-2), x.shape), atol=0.01)


def under_a_mesh(method):
    with jax.set_mesh(EXPLICIT), tempfile.TemporaryDirectory() as folder:
        for _ in range(2):
            is_mean(solve(sharded(EXPLICIT), method=method, runs=2, checkpoint=f"{folder}/run.npz").best().x)


def with_sharded_data(method):
    is_mean(solve(sharded(AUTO), method=method).x)
    is_mean(jax.jit(lambda data: solve(data, method=method).x)(sharded(EXPLICIT)))


def inside_shard_map(method):
    def each(data):
        result = solve(data, lambda x, data: (spread(x, data), x - data[0]), method, has_aux=True)
        return result.x[None], result.aux[None]

    def together(data):
        return solve(data, lambda x, data: jax.lax.pmean(spread(x, data), "data"), method).x

    x, aux = jax.jit(jax.shard_map(each, mesh=AUTO, in_specs=SPLIT, out_specs=SPLIT))(sharded(AUTO))
    is_mean(x, DATA.reshape(2, 2, 2))
    np.testing.assert_allclose(aux, x - DATA[::2], atol=1e-6)
    is_mean(jax.jit(jax.shard_map(together, mesh=AUTO, in_specs=SPLIT, out_specs=PartitionSpec()))(DATA))


def in_other_forms(method):
    data = sharded(EXPLICIT)
    is_mean(solve(None, lambda x, _: spread(x, data), method).x)
    with jax.set_mesh(EXPLICIT):
        is_mean(solve(DATA, jm.host(spread), method or "de").x)
    solver = jm.Solver(spread, BOX, method or Descend(), x0=[4, 4])
    state = solver.step(solver.init(0, (data,)), (data,))
    np.testing.assert_allclose(
        solver.result(state).fun, spread(np.asarray(solver.result(state).x), DATA), 1e-5
    )

    def loop(data):
        state = jax.lax.fori_loop(0, 60, lambda _, s: solver.step(s, (data,)), solver.init(0, (data,)))
        return solver.result(state).x[None]

    x = jax.jit(jax.shard_map(loop, mesh=AUTO, in_specs=SPLIT, out_specs=SPLIT))(DATA)
    is_mean(x, DATA.reshape(2, 2, 2))
    rows = solve(jnp.asarray(DATA[:, None]), method=method, args_axes=0)
    is_mean(rows.x, DATA[:, None])


if __name__ == "__main__":
    method, *cases = sys.argv[1:]
    for case in cases:
        globals()[case](None if method == "descend" else method)
