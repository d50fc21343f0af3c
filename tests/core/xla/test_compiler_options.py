"""Each set of options changes the compiled program, and a rejected option takes no other with it."""

import jax
import jax.numpy as jnp
import pytest

from jaxmonkey.core.xla import options


def lowered_sum():
    return jax.jit(lambda x: jnp.sin(x).sum()).lower(jnp.ones(100))


@pytest.mark.parametrize("chosen", ["single_kernel_loops", "fast_compile"])
def test_a_long_sum_is_not_split(chosen):
    assert "reduce-window" in lowered_sum().compile().as_text()
    chosen = options.compiler_options("cpu", False, **{chosen: True})
    assert "reduce-window" not in lowered_sum().compile(chosen).as_text()


def test_a_large_kernel_stays_on_one_thread():
    lowered = jax.jit(jnp.sin).lower(jax.ShapeDtypeStruct((1000, 1000), float))
    if 'outer_dimension_partitions":["' not in lowered.compile().as_text():
        pytest.skip("XLA has only one core here")
    text = lowered.compile(options.compiler_options("cpu", True)).as_text()
    assert 'outer_dimension_partitions":["' not in text


def test_a_loop_calls_no_library():
    def loop(x):
        return jax.lax.fori_loop(0, 9, lambda _, x: x / jnp.abs(x).sum(axis=0), x)

    lowered = jax.jit(loop).lower(jnp.ones((128, 128)))
    assert "ynn_fusion" in lowered.compile().as_text()
    assert "ynn_fusion" not in lowered.compile(options.SINGLE_KERNEL_LOOPS).as_text()


def test_this_xla_knows_every_option(caplog):
    options.compile_with(lowered_sum(), options.compiler_options("cpu", True, True, True))
    assert not caplog.records


def test_other_platforms_get_no_options():
    assert options.compiler_options("gpu", True, True, True) == {}


def test_a_rejected_option_drops_only_itself(caplog):
    rejected = {"xla_gone": 1, "xla_gone_too": 1, "xla_cpu_prefer_vector_width": "wide"}
    program = options.compile_with(lowered_sum(), rejected | options.SINGLE_KERNEL_LOOPS)
    assert "reduce-window" not in program.as_text()
    warned = [(record.args[0], record.levelname) for record in caplog.records]
    assert sorted(warned) == [(name, "WARNING") for name in sorted(rejected)]


def test_other_errors_are_raised():
    class Broken:
        def compile(self, options):
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: out of memory")

    with pytest.raises(jax.errors.JaxRuntimeError, match="out of memory"):
        options.compile_with(Broken(), options.WIDE_VECTORS)
