"""What the scorecard is made of."""

import multiprocessing
import os
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import jax
import numpy as np

import jaxmonkey as jm


class Setting(NamedTuple):
    """What the command line has chosen."""

    tuning: bool = False  # whether to use the instances and seeds on which the default may be tuned
    parts: tuple[str, ...] | None = None
    nist: str | None = None  # the folder of NIST's files

    def seeds(self, count):
        """For instances too. Those for tuning and those for reporting never meet."""
        return range(101, 101 + count) if self.tuning else range(11, 11 + count)

    def method(self, **fields):
        return jm.Auto(parts=self.parts, **fields)


class Line(NamedTuple):
    """One figure: the `summary` of `run(solver, setting, *case)` over the cases."""

    title: str
    run: Callable
    cases: list[tuple]
    summary: Callable = np.mean
    goal: str = ""
    peers: tuple[str, ...] = ()  # the solvers that `run` takes besides "default"


def prepare():
    """For each process that measures."""
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")  # the models overflow in parts of their boxes


def on_all_cores():
    # Each process has one core to itself, so a BLAS that starts threads would only wait.
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    return ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn"), initializer=prepare)


class Finished(Exception):
    """Ends a peer: the budget is spent, or the target reached."""
