"""A search as pure functions, for people who own the loop."""

import dataclasses
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from jaxmonkey.core import engine
from jaxmonkey.core.method import Method
from jaxmonkey.core.task import State, Task, constant
from jaxmonkey.objective.arguments import flatten, is_data, partition
from jaxmonkey.objective.checks import is_traced, whole_number
from jaxmonkey.objective.hosted import Binding
from jaxmonkey.run.desk import Desk
from jaxmonkey.run.devices import placement
from jaxmonkey.run.disk import compiling
from jaxmonkey.run.request import Request, seed_words
from jaxmonkey.run.result import Result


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
        scale: Any = None,
        max_evals: float | None = None,
        max_iters: float | None = None,
        target: Any = None,
        constraints: Any = (),
        integrality: Any = None,
        maximize: bool = False,
        execution: str = "auto",
    ) -> None:
        self._request = Request.read(
            fun,
            bounds,
            method,
            x0=x0,
            scale=scale,
            max_evals=max_evals,
            max_iters=max_iters,
            target=target,
            constraints=constraints,
            integrality=integrality,
            maximize=maximize,
            execution=execution,
        )
        self._tasks: dict[Any, Task] = {}
        self._bindings: list[Binding] = []

    def init(self, key: Any, args: Any = (), *, run: Any = 0) -> State:
        """The first state of the run that `minimize(..., seed=key)` numbers `run`."""
        task, seed = self._task(args), seed_words(key)
        placement.check_memory(task, placement.run_bytes(task), 1, jax.local_devices()[0])
        number = run if is_traced(run) else np.int32(whole_number("run", run, 0))
        return self._call(engine.init, task, seed, number)

    def step(self, state: State, args: Any = ()) -> State:
        """One iteration of the method."""
        if not isinstance(state, State):
            raise TypeError(f"state must come from init or step, got {type(state).__name__}.")
        return self._call(engine.step, self._task(args), state)

    def result(self, state: State) -> Result:
        """The best so far. The state may have leading axes, from `vmap` or `scan`."""
        return self._request.result(state.tally)

    def _task(self, args: Any) -> Task:
        """The task for these arguments. Tracing is done once for each shape of them."""
        data, _ = partition(args, is_data)
        leaves, treedef = flatten(args)
        signature = treedef, *(jax.typeof(leaf) if is_data(leaf) else _Same(leaf) for leaf in leaves)
        if signature in self._tasks:
            return self._with_args(self._tasks[signature], data)
        request, platform = self._request, jax.default_backend()
        task, self._bindings = request.task(args)
        execution = placement.execution(
            request.layout, platform, placement.point_size(task), 1, request.functions
        )
        task = dataclasses.replace(task, execution=execution)
        if not self._bindings:
            self._tasks[signature] = self._with_args(task, [])
        return task

    def _with_args(self, task: Task, data: list[Any]) -> Task:
        own_args = [None, *(constraint.args for constraint in self._request.constraints)]
        function, *constraints = (
            dataclasses.replace(function, args=data) if own is None else function
            for function, own in zip(task.objective.functions, own_args, strict=True)
        )
        objective = dataclasses.replace(task.objective, function=function, constraints=tuple(constraints))
        return dataclasses.replace(task, objective=objective)

    def _call(self, function: Callable[..., State], task: Task, *others: Any) -> State:
        """Raise what a host function raised. In a traced call nobody can, so it is logged when it happens."""
        arguments = constant(task), *others
        if not self._bindings or compiling.is_staged(arguments):
            for binding in self._bindings:
                binding.pin()
            return compiling.call(function, *arguments)
        program, desk = compiling.compiled(function, arguments), Desk()
        for binding in self._bindings:
            binding.delegate = desk.hand_in
        x64 = jax.enable_x64(jax.config.jax_enable_x64)  # type: ignore[attr-defined]
        with ThreadPoolExecutor(1) as pool:
            work = desk.watch(pool.submit(x64(lambda: jax.block_until_ready(program(*arguments)))))
            desk.finish([work])
        for binding in self._bindings:
            if binding.error is not None:
                raise binding.error
        return work.result()


@dataclasses.dataclass(frozen=True, eq=False)
class _Same:
    """Any object as a key, by identity."""

    value: Any

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.value is self.value
