"""A search as pure functions, for people who own the loop."""

import dataclasses
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from jaxmonkey.core import count, engine
from jaxmonkey.core.method import Method
from jaxmonkey.core.task import State, Task, constant, opened
from jaxmonkey.objective.arguments import flatten, is_data, partition
from jaxmonkey.objective.checks import is_traced, true_or_false, whole_number
from jaxmonkey.objective.hosted import Binding
from jaxmonkey.objective.identity import Fingerprint
from jaxmonkey.run import debugging
from jaxmonkey.run.answer import Aux
from jaxmonkey.run.desk import Desk
from jaxmonkey.run.devices import placement
from jaxmonkey.run.disk import compiling
from jaxmonkey.run.known import with_known
from jaxmonkey.run.request import Request, seed_words
from jaxmonkey.run.result import Result


class Solver:
    """`init`, `step` and `result` are pure: they work under `jit`, `vmap` and `lax.scan`.

    The arguments are those of `minimize`. A step leaves a run that has met a limit as it is.

    stationary: False lets `args` change at each step. Stored scores are then renewed, and counted, so that
                the result belongs to the latest `args`; and `max_evals` has no default.
    """

    @debugging.shielded()
    def __init__(
        self,
        fun: Callable[..., Any],
        bounds: Any = None,
        method: str | Method = "auto",
        *,
        x0: Any = None,
        fun0: Any = None,
        scale: Any = None,
        max_evals: float | None = None,
        max_iters: float | None = None,
        target: Any = None,
        constraints: Any = (),
        integrality: Any = None,
        maximize: bool = False,
        execution: str = "auto",
        has_aux: bool = False,
        stationary: bool = True,
    ) -> None:
        self._step = engine.step if true_or_false("stationary", stationary) else engine.step_with_new_data
        self._given = Request.read(
            fun,
            bounds,
            method,
            x0=x0,
            fun0=fun0,
            scale=scale,
            max_evals=count.UNLIMITED if max_evals is None and not stationary else max_evals,
            max_iters=max_iters,
            target=target,
            constraints=constraints,
            integrality=integrality,
            maximize=maximize,
            execution=execution,
            has_aux=has_aux,
        )
        self._watched: dict[debugging.Tools, Request] = {}
        self._tasks: dict[Any, Task] = {}
        self._bindings: list[Binding] = []
        self._outline: Task | None = None  # the task without its objective, which takes `args` to trace

    @debugging.shielded()
    def init(self, key: Any, args: Any = (), *, run: Any = 0) -> State:
        """The first state of the run that `minimize(..., seed=key)` numbers `run`."""
        task, seed = self._task(args), seed_words(key)
        if not debugging.tools().disable_jit:  # measuring would trace the method
            placement.check_memory(task, placement.run_bytes(task), 1, jax.local_devices()[0])
        task = with_known(task, self._request.fun0, self._bindings)
        number = run if is_traced(run) else np.int32(whole_number("run", run, 0))
        return self._with_aux(self._call(engine.init, task, seed, number), args)

    @debugging.shielded()
    def step(self, state: State, args: Any = ()) -> State:
        """One iteration of the method."""
        state = self._call(self._step, self._task(args), _checked(state)._replace(aux=None))
        return self._with_aux(state, args)

    @debugging.shielded()
    def result(self, state: State) -> Result:
        """The best so far. The state may have leading axes, from `vmap` or `scan`."""
        return self._request.result(_checked(state).tally, aux=state.aux)

    @debugging.shielded()
    def population(self, state: State) -> Any:
        """The current points, like `x` with a leading axis. For a distribution, its mean as one row."""
        state = _checked(state)._replace(aux=None)
        task = self._task(()) if self._outline is None else self._outline
        points = compiling.call(_points, constant(task), state)
        return self._request.box._variables.unravel(points)

    @property
    def _request(self) -> Request:
        return self._watched.setdefault(debugging.tools(), self._given.watched())

    def _with_aux(self, state: State, args: Any) -> State:
        aux = Aux(self._request, args)
        state = state._replace(aux=aux.of(state.tally))
        aux.tidy(lambda: state.tally)
        return state

    def _task(self, args: Any) -> Task:
        """The task for these arguments. Tracing is done once for each shape of them."""
        data, _ = partition(args, is_data)
        leaves, treedef = flatten(args)
        signature = (
            debugging.tools(),
            treedef,
            *(jax.typeof(leaf) if is_data(leaf) else _Same(leaf) for leaf in leaves),
        )
        if signature in self._tasks:
            self._bindings = []
            return self._with_args(self._tasks[signature], data)
        request, platform = self._request, jax.default_backend()
        task, self._bindings = request.task(args)
        execution = placement.execution(
            request.layout, platform, placement.point_size(task), 1, request.functions
        )
        task = dataclasses.replace(task, execution=execution)
        self._outline = dataclasses.replace(task, objective=task.objective.outline(True))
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
        if debugging.tools().disable_jit and Fingerprint(jax.tree.structure(task.method)).own:
            with jax.disable_jit():  # so that its author can stop in the method too
                return self._attended(function(*arguments))
        if not self._bindings or compiling.is_staged(arguments):
            for binding in self._bindings:
                binding.pin()
            return compiling.call(function, *arguments)
        program, desk = compiling.compiled(function, arguments), Desk()
        for binding in self._bindings:
            binding.delegate = desk.hand_in
        settings = debugging.carried()()
        with ThreadPoolExecutor(1) as pool:
            work = desk.watch(pool.submit(settings(lambda: jax.block_until_ready(program(*arguments)))))
            desk.finish([work])
        return self._attended(work.result())

    def _attended(self, state: State) -> State:
        for binding in self._bindings:
            if binding.error is not None:
                raise binding.error
        return state


def _checked(state: Any) -> State:
    if not isinstance(state, State):
        raise TypeError(f"state must come from init or step, got {type(state).__name__}.")
    return state


def _points(task: Task, state: State) -> Any:
    if state.key.ndim > 1:
        return jax.vmap(_points, (None, 0))(task, state)
    search, _ = opened(task, state.key, state.tally, first=False)
    return task.space.round(task.space.clip(task.precise_method._points(search, state.method)))


@dataclasses.dataclass(frozen=True, eq=False)
class _Same:
    """Any object as a key, by identity."""

    value: Any

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.value is self.value
