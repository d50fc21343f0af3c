"""XLA's CPU compiler turns a small loop into one kernel. Some versions forget what must wait for it."""

import re

import jax
import jax.numpy as jnp
import pytest

import jaxmonkey as jm
from jaxmonkey.core.xla.options import SINGLE_KERNEL_LOOPS
from jaxmonkey.run.devices import placement


def ellipsoid(x):
    return jnp.sum((x - 1) ** 2 * 10 ** jnp.linspace(0, 3, len(x)))


def ordered_loops(program, options):
    """The loops, as such or as one kernel, that only a control dependency keeps in their place."""
    text = program.compile(options).as_text()
    loops = set(re.findall(r"%(\S+) = .* (?:while\(|call\(.*xla_cpu_small_call)", text))
    assert loops
    waiting = re.findall(r"%(\S+) = .*control-predecessors=\{([^}]*)\}", text)
    return loops & {name for own, others in waiting for name in (own, *re.findall(r"%([^, ]+)", others))}


@pytest.mark.parametrize(
    "name",
    [pytest.param("auto", marks=pytest.mark.slow), pytest.param("groups", marks=pytest.mark.exhaustive)],
)
def test_no_loop_loses_a_control_dependency(name):
    def search(seed):
        return jm.minimize(ellipsoid, jm.Box(-5, 5, shape=4), method=name, seed=seed, max_evals=5000).fun

    program, without_kernels = (
        jax.jit(search).lower(0),
        {"xla_disable_hlo_passes": "small-while-loop-hoisting"},
    )
    needed = ordered_loops(program, SINGLE_KERNEL_LOOPS | without_kernels)
    assert not needed or len(ordered_loops(program, SINGLE_KERNEL_LOOPS)) >= len(needed)


@pytest.mark.parametrize("fused", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_cmaes_learns_when_its_loop_is_one_kernel(fused, monkeypatch):
    if fused:
        monkeypatch.setattr(placement, "SHORT_WORK", 0)
        monkeypatch.setattr(placement, "LONG_WORK", 0)
    result = jm.minimize(ellipsoid, jm.Box(-5, 5, shape=10), method=jm.Auto(parts="cmaes"), max_evals=8000)
    assert result.fun < 1e-10
