import jax.numpy as jnp
import numpy as np
import pytest

import jaxmonkey as jm
from jaxmonkey.run import linearising
from jaxmonkey.run.devices import hardware, memory, placement
from jaxmonkey.run.request import Request

TIMES = np.linspace(0, 1, 100_000)


@pytest.fixture
def gigabyte(monkeypatch):
    monkeypatch.setattr(hardware, "memory", lambda device: 10**9)


@pytest.mark.parametrize(
    "call",
    [
        lambda: jm.least_squares(lambda p: p[0] * TIMES - 1, [(0, 5)], method="de", runs=2000),
        lambda: jm.least_squares(lambda p: p - 1, jm.Box(0, 5, shape=1000), method="de", runs=200),
        lambda: jm.minimize(lambda p: (p[0], p[0] * TIMES), [(0, 5)], method="de", has_aux=True, runs=2000),
        lambda: jm.minimize(jnp.sum, jm.Box(0, 5, shape=100), method="polish", minima=1000, runs=2000),
    ],
    ids=["residuals", "covariance", "aux", "minima"],
)
def test_what_a_call_returns_counts(call, gigabyte):
    with pytest.raises(MemoryError, match=r"for its results.*fewer runs"):
        call()


def test_the_layout_that_will_run_is_the_one_that_counts(gigabyte):
    request = Request.read(jnp.sum, jm.Box(0, 1, shape=400_000), "maga")
    task, _ = request.task(())
    placement.place(task, "auto", request.functions, 1)
    with pytest.raises(memory.TooLarge):
        placement.place(task, "wide", request.functions, 1)


def test_a_fit_keeps_its_answer_if_its_errors_do_not_fit(monkeypatch):
    def exhausted(*_):
        raise MemoryError

    monkeypatch.setattr(linearising, "of_differences", exhausted)
    with pytest.warns(RuntimeWarning, match="Memory ran out"):
        result = jm.least_squares(jm.host(lambda p: p - 1), [(0, 5)] * 2, method="polish", max_evals=100)
    assert result.fun < 1e-10
    assert result.stderr is None
