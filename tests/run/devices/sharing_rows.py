"""One run on several devices. It runs apart from the tests, since a process has its devices from the start.

With a port and a number, it is one of two processes that have a device each.
"""

import functools
import sys
import time
from pathlib import Path

import jax
import numpy as np
from jax._src.lib import _jax

import jaxmonkey as jm

CENTRE = np.linspace(-1, 1, 7)
BOX = jm.Box(-2, 2, shape=7)


def bowl(x):
    return ((x - CENTRE) ** 2 * np.arange(1, 8)).sum()


def measured(x, key):
    return bowl(x) + 0.1 * jax.random.normal(key)


SEARCHES = {
    "pgpe": (jm.noisy(measured), {"method": jm.PGPE(14), "max_evals": 1000}),
    "openes": (bowl, {"method": jm.OpenES(16), "max_evals": 501}),
    "de": (bowl, {"method": jm.DE(9), "max_evals": 300, "constraints": lambda x: x.sum() + 1}),
    "polish": (bowl, {"method": jm.Auto(gradients=True, parts="descent"), "max_evals": 40}),
}


def search(name, **options):
    fun, own = SEARCHES[name]
    return jm.minimize(fun, BOX, **own | options)


def assert_agree(a, b):
    assert a.nfev == b.nfev
    np.testing.assert_allclose(a.x, b.x, atol=1e-7)


def each_device_evaluates_half():
    sizes = []

    def note(points):
        sizes.append(len(points) if points.ndim == 2 else 1)
        return (points**2).sum(-1)

    def fun(x):
        return jax.pure_callback(note, x[0], x, vmap_method="broadcast_all")

    for method in jm.DE(10), jm.PGPE(20):
        sizes.clear()
        jm.minimize(fun, BOX, method=method, max_iters=2, devices=jax.devices())
        assert sizes[-4:] == [method.population_size // 2] * 4, sizes


def a_checkpoint_opens_on_one_device(path):
    """With several processes, only the last has a reason to stop, and its clock is late."""

    def stops(result):
        time.sleep(0.05 * jax.process_index())
        return bool(result.nit == 20 and jax.process_index() == jax.process_count() - 1)

    first = search("pgpe", devices=jax.devices(), checkpoint=path, callback=stops)
    assert (first.nit, first.status) == (20, jm.Status.CALLBACK)
    if jax.process_index() == 0:
        copy = path.with_name("copy.npz")
        copy.write_bytes(path.read_bytes())
        assert_agree(search("pgpe", checkpoint=copy), search("pgpe"))
    assert_agree(search("pgpe", devices=jax.devices()), search("pgpe"))  # the file is whole once this is over
    assert_agree(search("pgpe", devices=jax.devices(), checkpoint=path), search("pgpe"))


if __name__ == "__main__":
    folder, *place = sys.argv[1:]
    jax.config.update("jax_enable_x64", True)
    if place:
        # JAX has no setting for the address on which the CPU's collectives listen.
        _jax.make_gloo_tcp_collectives = functools.partial(
            _jax.make_gloo_tcp_collectives, hostname="127.0.0.1"
        )
        address = f"127.0.0.1:{place[0]}"
        jax.distributed.initialize(address, 2, int(place[1]), coordinator_bind_address=address)
        assert (
            search("pgpe", devices=jax.devices(), max_evals=1e12, max_time=0.5).status == jm.Status.MAX_TIME
        )
    else:
        jax.config.update("jax_num_cpu_devices", 2)
        each_device_evaluates_half()
    for name in ["de"] if place else SEARCHES:
        assert_agree(search(name, devices=jax.devices()), search(name))
    a_checkpoint_opens_on_one_device(Path(folder, "run.npz"))
