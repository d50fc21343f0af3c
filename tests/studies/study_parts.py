"""A method and objectives that compile quickly, for the studies' tests and their child processes."""

import os
import signal

import jax.numpy as jnp

import jaxmonkey as jm
from jaxmonkey import studies


class Scatter(jm.Method):
    """Random search around the best point."""

    reach: float = 0.3

    def init(self, search, rng):
        return search.populate(rng, 4)[0], ()

    def step(self, search, state, rng):
        points = search.best.x + self.reach * rng.uniform((4, search.space.dim), -1.0, 1.0)
        return search.evaluate(points)[0], state


def bowl(x, centre):
    return jnp.sum((x - centre) ** 2)


def broken(x, centre):
    raise RuntimeError("no licence for the simulator")


def fragile(x, centre):
    """A host objective that sends its own process the signal named in the environment."""
    if name := os.environ.get("STUDY_TEST_SIGNAL"):
        del os.environ["STUDY_TEST_SIGNAL"]
        os.kill(os.getpid(), getattr(signal, name))
    return ((x - centre) ** 2).sum()


def run(problems=bowl, **changes):
    """A small study. All its cells on `bowl` share one program."""
    methods = {"near": Scatter(0.1), "far": Scatter(0.5)}
    settings = {"dims": 2, "runs": 6, "bounds": (-1, 1), "args": (0.25,), "f_min": 0, "max_evals": 200}
    return studies.study(**{"methods": methods, "problems": problems, "report": False} | settings | changes)


def run_fragile(out):
    return run({"safe": bowl, "fragile": jm.host(fragile)}, out=out, max_evals=20)
