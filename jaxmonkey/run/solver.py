"""A search as pure functions, for people who own the loop."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmonkey.core import count, engine, noise
from jaxmonkey.core.arguments import flatten, is_data, partition
from jaxmonkey.core.box import Box, as_box
from jaxmonkey.core.checks import is_traced, known_name, real_number, whole_number
from jaxmonkey.core.constraints import as_constraints
from jaxmonkey.core.engine import State, Task
from jaxmonkey.core.execution import Execution
from jaxmonkey.core.hosted import Binding
from jaxmonkey.core.layout import namespace
from jaxmonkey.core.method import Method
from jaxmonkey.core.objective import bind
from jaxmonkey.core.problem import Problem
from jaxmonkey.core.result import Result, summarise
from jaxmonkey.core.space import Space
from jaxmonkey.core.tally import Limits, Status
from jaxmonkey.core.wrappers import marked
from jaxmonkey.methods import as_method
from jaxmonkey.run import placement


def default_budget(dim: int) -> int:
    """`max_evals` when no limit on evaluations, iterations or time is given."""
    return 10_000 + 1_000 * dim


class Solver:
    """`init`, `step` and `result` are pure: they work under `jit`, `vmap` and `lax.scan`.

    The arguments are those of `minimize`. A step leaves a run that has met a limit as it is.
    """

    def __init__(
        self,
        fun: Callable[..., Any],
        bounds: Any = None,
        method: str | Method = "auto",
        *,
        x0: Any = None,
        max_evals: float | None = None,
        max_iters: float | None = None,
        target: Any = None,
        constraints: Any = (),
        integrality: Any = None,
        maximize: bool = False,
        execution: str = "auto",
    ) -> None:
        self._constraints = as_constraints(constraints)
        if isinstance(fun, Problem):
            bounds = fun.box if bounds is None else bounds
            integrality = fun.integrality if integrality is None else integrality
            self._constraints += as_constraints(fun.constraints)
            fun = fun.fun
        self._fun = marked(fun)
        self._functions = [self._fun, *(constraint.function for constraint in self._constraints)]
        self._box = as_box(bounds, x0)
        self._space = Space.of(self._box, integrality)
        self._method = as_method(method)
        self._start = _first_rows(self._box, x0)
        self._sign = -1 if maximize else 1
        self._limits = self._read_limits(max_evals, max_iters, target)
        self._layout = known_name("execution", execution, ["auto", "wide", "compact"])
        self._tasks: dict[Any, Task] = {}
        self._bindings: list[Binding] = []

    def init(self, key: Any, args: Any = (), *, run: Any = 0) -> State:
        """The first state of the run that `minimize(..., seed=key)` numbers `run`."""
        task, seed = self._task(args), seed_words(key)
        placement.check_memory(task, placement.run_bytes(task), 1, jax.local_devices()[0])
        number = run if is_traced(run) else np.int32(whole_number("run", run, 0))
        return self._attended(engine.init(engine.constant(task), seed, number))

    def step(self, state: State, args: Any = ()) -> State:
        """One iteration of the method."""
        if not isinstance(state, State):
            raise TypeError(f"state must come from init or step, got {type(state).__name__}.")
        return self._attended(engine.step(engine.constant(self._task(args)), state))

    def result(self, state: State) -> Result:
        """The best so far. The state may have leading axes, from `vmap` or `scan`."""
        return self._summarise(state.tally)

    @engine.numpy_rules()
    def _summarise(self, tally: Any, stopped: Status | None = None) -> Result:
        return summarise(tally, self._limits, self._box._layout, self._sign, stopped)

    def _read_limits(self, max_evals: Any, max_iters: Any, target: Any) -> Limits:
        if max_evals is None:
            max_evals = default_budget(self._box.size) if max_iters is None else count.UNLIMITED
        evals = whole_number("max_evals", max_evals)
        iters = count.UNLIMITED if max_iters is None else whole_number("max_iters", max_iters, 0)
        score = -np.inf if target is None else self._sign * real_number("target", target)
        dtype, xp = self._box.dtype, namespace(score)
        resamples = np.int32(noise.resamples(evals) if self._fun.noisy else 0)
        limits: Any = count.of(evals), count.of(iters), xp.asarray(score, dtype), resamples, dtype.type(0)
        return Limits(*limits)

    def _task(self, args: Any) -> Task:
        """The task for these arguments. Tracing is done once for each shape of them."""
        data, _ = partition(args, is_data)
        leaves, treedef = flatten(args)
        signature = treedef, *(jax.typeof(leaf) if is_data(leaf) else _Same(leaf) for leaf in leaves)
        if signature in self._tasks:
            return self._with_args(self._tasks[signature], data)
        objective, self._bindings = bind(self._fun, self._constraints, self._box, args, self._sign)
        task = Task(objective, self._space, self._limits, self._method, self._start, Execution())
        size, platform = placement.point_size(task), jax.default_backend()
        task = dataclasses.replace(
            task, execution=placement.execution(self._layout, platform, size, 1, self._functions)
        )
        if not self._bindings:
            self._tasks[signature] = self._with_args(task, [])
        return task

    def _with_args(self, task: Task, data: list[Any]) -> Task:
        own_args = [None, *(constraint.args for constraint in self._constraints)]
        function, *constraints = (
            dataclasses.replace(function, args=data) if own is None else function
            for function, own in zip(task.objective.functions, own_args, strict=True)
        )
        objective = dataclasses.replace(task.objective, function=function, constraints=tuple(constraints))
        return dataclasses.replace(task, objective=objective)

    def _attended(self, state: State) -> State:
        """Raise what a host function raised. In a traced call nobody can, so it is logged when it happens."""
        for binding in self._bindings:
            if is_traced(state):
                binding.pin()
            elif jax.block_until_ready(state) and binding.error is not None:
                raise binding.error
        return state


@dataclasses.dataclass(frozen=True, eq=False)
class _Same:
    """Any object as a key, by identity."""

    value: Any

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.value is self.value


def seed_words(seed: Any) -> Any:
    """A seed as two 32-bit words. The int `s` and `jax.random.key(s)` give the same."""
    dtype, shape = getattr(seed, "dtype", None), np.shape(seed) if hasattr(seed, "dtype") else ()
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key) and shape == ():
        words = jax.random.key_data(seed)
        return words if words.shape == (2,) else jax.random.bits(seed, (2,), jnp.uint32)
    if dtype == np.uint32 and shape == (2,):
        return seed
    if dtype is not None and jnp.issubdtype(dtype, jnp.integer) and shape == ():
        if is_traced(seed):
            high = seed >> 32 if dtype.itemsize == 8 else jnp.where(seed < 0, -1, 0)
            return jnp.stack([high.astype(jnp.uint32), seed.astype(jnp.uint32)])
        seed = int(seed)
    if not isinstance(seed, int) or isinstance(seed, bool) or not -(2**63) <= seed < 2**64:
        raise TypeError(f"seed must be one 64-bit int or one JAX key, got {seed!r:.80}. For many, use runs=.")
    return np.array(divmod(seed % 2**64, 2**32), np.uint32)


def _first_rows(box: Box, x0: Any) -> Any:
    if x0 is None:
        return None
    rows = box._layout.ravel_points("x0", x0)
    if not is_traced((rows, box)):
        # A bound that was rounded to float32 on its way here still counts as the edge.
        with np.errstate(over="ignore"):
            narrow, lower, upper = (np.asarray(a, np.float32) for a in (rows, box._lower, box._upper))
        rounded = rows == narrow
        above = (rows >= box._lower) | (rounded & (narrow == lower))
        below = (rows <= box._upper) | (rounded & (narrow == upper))
        if box.dtype == np.float32:
            above, below = narrow >= lower, narrow <= upper
        if not (above & below).all():
            row, i = np.argwhere(~(above & below))[0]
            low, high = (np.broadcast_to(bound, box.size)[i] for bound in (box._lower, box._upper))
            raise ValueError(
                f"x0 is outside the box: {box._layout.coordinate_name(i)} is {rows[row, i]}, "
                f"and its bounds are [{low}, {high}]. Move x0, or widen the box."
            )
    return rows.astype(box.dtype)
