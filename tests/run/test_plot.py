"""`Result.plot`."""

import dataclasses

import jax
import numpy as np
import pytest

import jaxmonkey as jm
from jaxmonkey.run.result import History


@pytest.fixture(scope="module")
def result():
    return jm.minimize(lambda x: (x**2).sum() + 1, [(-5, 5)] * 3, method="de", runs=3, max_evals=1000)


def curve(figure):
    return figure.axes[0].lines[-1].get_xydata()


def test_it_draws_the_median_run_to_its_end(result, tmp_path):
    figure = result.plot()
    np.testing.assert_allclose(curve(figure)[-1], [1000, np.median(result.fun)])
    assert (figure.axes[0].get_ylabel(), figure.legends) == ("best value", [])
    figure.savefig(tmp_path / "history.png")


def test_one_run_is_drawn_as_its_error(result):
    figure = result.best().plot(f_min=1, label="DE")
    np.testing.assert_allclose(curve(figure)[-1], [1000, result.fun.min() - 1])
    assert (figure.axes[0].get_ylabel(), figure.axes[0].get_yscale()) == ("error", "log")
    assert [text.get_text() for text in figure.legends[0].get_texts()] == ["DE"]


def test_it_is_the_curve_of_a_report(result):
    np.testing.assert_array_equal(
        curve(result.plot(f_min=1)), curve(jm.studies.plots.convergence({"DE": result}, f_min=1))
    )


def test_a_search_that_found_nothing_says_so(result):
    failed = History(result.history.nfev, np.full(result.history.fun.shape, np.inf))
    (axes,) = dataclasses.replace(result, history=failed).plot().axes
    assert [text.get_text() for text in axes.texts] == ["no finite, feasible value"]


def test_what_cannot_be_drawn_is_refused(result):
    with pytest.raises(TypeError, match="cannot be traced"):
        jax.jit(lambda traced: traced.plot())(result)
    with pytest.raises((TypeError, ValueError), match="f_min"):
        result.plot(f_min="zero")
    with pytest.raises(ValueError, match="maximize"):
        dataclasses.replace(result, _sign=-1).plot(f_min=0)
