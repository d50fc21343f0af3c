"""Options for XLA's CPU compiler. They only bring speed, so a program is still compiled without one."""

import logging
from collections.abc import Mapping
from typing import Any

import jax

# XLA prefers 256-bit vectors even on a processor with AVX-512.
WIDE_VECTORS = {"xla_cpu_prefer_vector_width": 512}
# Where the cores are busy or the kernels small, splitting a kernel among threads only adds waiting.
SINGLE_THREADED = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
# XLA compiles a loop over small arrays into one kernel, unless the loop calls a library such as YNNPACK.
# The tree reduction rewriter would split each long sum into several kernels.
SINGLE_KERNEL_LOOPS = {
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,tree_reduction_rewriter",
}
# These halve the time to compile, and double the time to run.
FAST_COMPILE = {
    "xla_backend_optimization_level": 0,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,tree_reduction_rewriter",
}


def compiler_options(
    platform: str, single_threaded: bool, single_kernel_loops: bool = False, fast_compile: bool = False
) -> dict[str, Any]:
    """The chosen sets of options, merged. Other platforms than the CPU get none."""
    if platform != "cpu":
        return {}
    options: dict[str, Any] = dict(WIDE_VECTORS)
    if single_threaded:
        options |= SINGLE_THREADED
    if single_kernel_loops:
        options |= SINGLE_KERNEL_LOOPS
    if fast_compile:
        options |= FAST_COMPILE
    return options


def compile_with(lowered: Any, options: Mapping[str, Any]) -> Any:
    """`lowered.compile(options)`. An option that this XLA rejects is left out, with a warning in the log."""
    try:
        return lowered.compile(dict(options))
    except jax.errors.JaxRuntimeError as error:
        rejected = _rejected_option(str(error), options)
        if rejected is None:
            raise
        logging.getLogger("jaxmonkey").warning(
            "Compiling without XLA's option %s, so the search may be slower. XLA said: %s", rejected, error
        )
    return compile_with(lowered, {name: value for name, value in options.items() if name != rejected})


def _rejected_option(message: str, options: Mapping[str, Any]) -> str | None:
    """The option whose name or value an error is about. XLA reports only the first."""
    if "compile option" not in message and "setting option" not in message:
        return None
    words = {word.strip("'\",.:") for word in message.split()}
    return next((name for name in options if name in words), None)
