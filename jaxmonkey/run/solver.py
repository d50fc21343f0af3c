"""A search as pure functions, for people who own the loop."""

import dataclasses
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from types import ModuleType
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmonkey.core import count, engine
from jaxmonkey.core.method import Method
from jaxmonkey.core.task import State, Task, constant, open_iteration
from jaxmonkey.objective.aliases import ArrayLike, Bounds, Constraints, Numbers, PyTree, Seed
from jaxmonkey.objective.arguments import as_tuple, flatten, is_data
from jaxmonkey.objective.box import Box
from jaxmonkey.objective.checks import is_traced, true_or_false, whole_number
from jaxmonkey.objective.hosted import Binding
from jaxmonkey.objective.identity import Fingerprint
from jaxmonkey.run import debugging
from jaxmonkey.run.answer import Aux
from jaxmonkey.run.caller_thread import CallerThread
from jaxmonkey.run.devices import memory, placement, staged
from jaxmonkey.run.disk import compiling
from jaxmonkey.run.request import Request, seed_words
from jaxmonkey.run.result import Result
from jaxmonkey.run.start_values import with_known

# A solver keeps the traces for this many kinds of `args`.
MOST_TRACES = 32
_IMMUTABLE = (str, bytes, bool, int, float, complex, type(None))
_lock = threading.Lock()


class _Trace(NamedTuple):
    task: Task  # without the arrays of `args`
    contents: str | None  # a hash of the objects that were read while tracing, or None if there were none
    has_tracers: bool


class Solver:
    """A search as pure functions: `init`, `step` and `result` work under `jit`, `vmap` and `lax.scan`.

    A step leaves a run that has met a limit as it is. Threads may share a solver. An object in `args`
    is read at each call, so a change to it is seen.

    Args:
        fun: The objective, which takes one point and returns one number; or a `Problem`. See also `host` and
            `noisy`.
        bounds: A `Box`, SciPy's `Bounds`, or a (low, high) pair per coordinate.
        method: A key of `METHODS`, or a method such as `MAGA(lattice_size=7)`.
        x0: A point, or a population, to start from.
        fun0: The values of `fun` at the rows of `x0`, which are then neither evaluated nor counted.
        scale: The spread of the first points about `x0`: a number, or a pytree of them. With it, the bounds
            may be infinite, or left out.
        max_evals: The most evaluations of a run, with the default of `minimize`.
        max_iters: The most iterations of a run.
        target: A value that is good enough: a run stops when it reaches it.
        constraints: Functions `g(x, *args)` that are <= 0 where feasible, or SciPy's constraints.
        integrality: A mask of the integer variables.
        maximize: Whether to seek the maximum.
        execution: "compact" never evaluates a point that does not count; "wide" suits accelerators.
        has_aux: Whether `fun` returns `(value, aux)`. The result's `aux` is then that of its `x`.
        stationary: False lets `args` change at each step. Stored points are then re-evaluated, and counted,
            so that the result belongs to the latest `args`; and `max_evals` has no default.
        tol: Stop as `CONVERGED` once `patience` evaluations in a row have improved the best value by no more
            than this share of its size. By default a run spends its whole budget.
        patience: In evaluations. By default it follows from the dimension, the method, and how long the
            search took to get there. Given alone, it means `tol=0`.
        minima: How many of the best distinct local minima to keep, as the result's `minima`.
        record: Whether to keep every counted point with its value, as the result's `evaluations`. It takes
            room for `max_evals` points.

    Example:
        >>> import jaxmonkey as jm
        >>> solver = jm.Solver(lambda x: (x**2).sum(), [(-5, 5)] * 3, "de")
        >>> state = solver.step(solver.init(0))
        >>> int(solver.result(state).nit)
        1
    """

    @debugging.suspended()
    def __init__(
        self,
        fun: Callable[..., Any],
        bounds: Box | Bounds | None = None,
        method: str | Method = "auto",
        *,
        x0: PyTree | None = None,
        fun0: Numbers | None = None,
        scale: PyTree | None = None,
        max_evals: float | None = None,
        max_iters: float | None = None,
        target: ArrayLike | None = None,
        constraints: Constraints = (),
        integrality: PyTree | None = None,
        maximize: bool = False,
        execution: str = "auto",
        has_aux: bool = False,
        stationary: bool = True,
        tol: ArrayLike | None = None,
        patience: ArrayLike | None = None,
        minima: int | None = None,
        record: bool = False,
    ) -> None:
        step = engine.step if true_or_false("stationary", stationary) else engine.step_with_new_data
        self._step = compiling.Dispatcher(step)
        if minima is not None and not stationary:
            raise ValueError("minima would go stale as args change: leave out minima or stationary=False.")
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
            tol=tol,
            patience=patience,
            minima=minima,
            record=record,
        )
        self._instrumented: dict[tuple[debugging.Tools, int | None], Request] = {}
        self._traces: dict[Any, _Trace] = {}
        self._outline: Task | None = None  # the task without its objective, which takes `args` to trace

    @debugging.suspended()
    def init(self, key: Seed, args: PyTree = (), *, run: int | jax.Array = 0) -> State:
        """Start a run.

        Args:
            key: An int or a JAX key, as `seed` in `minimize`.
            args: Data for `fun` and the constraints.
            run: The number of the run, among those of this key.

        Returns:
            The state once the first points have been evaluated.
        """
        request = self._request
        task, bindings = self._task(request, args)
        seed = seed_words(key)
        if not debugging.tools().disable_jit:  # measuring would trace the method
            memory.check(task, memory.Needs.of(task, task.execution.layout), jax.local_devices()[0])
        task = constant(with_known(task, request.fun0, bindings))
        number = run if is_traced(run) else np.int32(whole_number("run", run, 0))
        return _with_aux(
            request, _call(compiling.Dispatcher(engine.init), task, bindings, seed, number), args
        )

    @debugging.suspended()
    def step(self, state: State, args: PyTree = ()) -> State:
        """Do one iteration of the method.

        Args:
            state: From `init` or `step`.
            args: Data for `fun` and the constraints.

        Returns:
            The next state.
        """
        request = self._request
        task, bindings = self._task(request, args)
        state = _call(self._step, task, bindings, _checked(state)._replace(aux=None))
        return _with_aux(request, state, args)

    @debugging.suspended()
    def result(self, state: State) -> Result:
        """The best so far. The state may have leading axes, from `vmap` or `scan`."""
        # A state from another solver comes without the `args` that tracing the objective would need.
        given, outline = self._given, self._outline
        limits = given.limits_for(given.method) if outline is None else outline.limits
        return self._request.result(_checked(state).tally, limits, aux=state.aux)

    @debugging.suspended()
    def population(self, state: State) -> Any:
        """The current points, like `x` with a leading axis. For a distribution, its mean as one row."""
        state = _checked(state)._replace(aux=None)
        task = self._task(self._request, ())[0] if self._outline is None else self._outline
        points = compiling.call(_points, constant(task), state)
        return self._request.box._variables.unravel(points)

    @property
    def _request(self) -> Request:
        # A request keeps a host function's aux by its point, which two threads may score with other args.
        key = debugging.tools(), threading.get_ident() if self._given.has_aux else None
        return self._instrumented.get(key) or self._instrumented.setdefault(key, self._given.instrumented())

    def _task(self, request: Request, args: Any) -> tuple[Task, list[Binding]]:
        """The task for these arguments, which is traced again if their shapes or their objects change."""
        leaves, treedef = flatten(as_tuple(args))
        data, objects, kinds = [], [], list[Any]()
        for leaf in leaves:
            if is_data(leaf):
                data.append(leaf)
                kinds.append(jax.typeof(leaf))
            else:
                objects.append(leaf)
                kinds.append((type(leaf), leaf) if type(leaf) in _IMMUTABLE else _Same(leaf))
        signature = debugging.tools(), treedef, *kinds
        known = self._traces.get(signature)
        if known is None or known.contents is not None:
            contents, readable = _contents(request, objects, treedef)
            if known is None or not readable or known.contents != contents:
                task, bindings = self._traced(request, args)
                if bindings or not readable:
                    return constant(task), bindings
                task = _with_args(request, task, [])
                known = _Trace(task, contents, is_traced(task))
                with _lock:
                    self._traces[signature] = known
                    if len(self._traces) > MOST_TRACES:
                        del self._traces[next(iter(self._traces))]
        task = _with_args(request, known.task, data) if data else known.task
        return constant(task) if known.has_tracers or is_traced(data) else task, []

    def _traced(self, request: Request, args: Any) -> tuple[Task, list[Binding]]:
        task, bindings = request.task(args)
        execution = placement.execution(task, request.layout, jax.default_backend(), request.functions)
        task = dataclasses.replace(task, execution=execution)
        self._outline = dataclasses.replace(task, objective=task.objective.outline(True))
        return task, bindings


def _contents(request: Request, objects: list[Any], treedef: Any) -> tuple[str | None, bool]:
    """A hash of what may change in the arguments, or None if nothing can; and whether it covers them all."""
    if all(function.on_host for function in request.functions):  # these read their arguments as they run
        return None, False
    own_leaves, own_treedef = flatten([constraint.args for constraint in request.constraints])
    held = (*objects, *(leaf for leaf in own_leaves if not is_data(leaf)), treedef, own_treedef)
    if _is_immutable(held):
        return None, True
    found = Fingerprint(held)
    if any(isinstance(part, ModuleType) for part in found.own):  # the code tells which of its names matter
        found = Fingerprint((held, [function.fn for function in request.functions]))
    return found.digest, not found.unread


def _is_immutable(value: Any) -> bool:
    if isinstance(value, jax.tree_util.PyTreeDef):  # a node's static fields may hold objects too
        kind, fields = value.node_data() or (None, None)  # type: ignore[attr-defined]
        fields = tuple(fields or ()) if kind is dict else None if fields is kind else fields
        return _is_immutable((fields, *value.children()))  # type: ignore[attr-defined]
    return all(map(_is_immutable, value)) if type(value) is tuple else type(value) in _IMMUTABLE


def _with_args(request: Request, task: Task, data: list[Any]) -> Task:
    own_args = [None, *(constraint.args for constraint in request.constraints)]
    function, *constraints = (
        dataclasses.replace(function, args=data) if own is None else function
        for function, own in zip(task.objective.functions, own_args, strict=True)
    )
    objective = dataclasses.replace(task.objective, function=function, constraints=tuple(constraints))
    return dataclasses.replace(task, objective=objective)


def _with_aux(request: Request, state: State, args: Any) -> State:
    if not request.has_aux:
        return state
    aux = Aux(request, args)
    state = state._replace(aux=aux.of(state.tally))
    aux.prune(lambda: state.tally)
    return state


def _call(dispatcher: compiling.Dispatcher, task: Task, bindings: list[Binding], *others: Any) -> State:
    """Call `function`, compiled, and raise any exception of a host function.

    Under a trace the host function runs after this call has returned, so its exception is logged instead.
    """
    function, arguments = dispatcher.function, (task, *others)
    if debugging.tools().disable_jit and Fingerprint(jax.tree.structure(task.method)).own:
        with jax.disable_jit():  # so that its author can stop in the method too
            return _raise_host_error(function(*arguments), bindings)
    if not bindings:
        return dispatcher(*arguments)
    if compiling.is_staged(arguments):
        for binding in bindings:
            binding.logs_errors = True
        state = compiling.call(function, *arguments)
        staged.wait_for(state.tally)
        return state
    program, caller = compiling.compiled(function, arguments), CallerThread()
    for binding in bindings:
        binding.delegate = caller.submit
    settings = debugging.thread_settings()()
    with ThreadPoolExecutor(1) as pool:
        work = caller.watch(pool.submit(settings(lambda: jax.block_until_ready(program(*arguments)))))
        caller.finish([work])
    return _raise_host_error(work.result(), bindings)


def _raise_host_error(state: State, bindings: list[Binding]) -> State:
    for binding in bindings:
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
    search, _ = open_iteration(task, state.key, state.tally, first=False)
    return task.space.round(task.space.clip(task.precise_method._points(search, state.method)))


@dataclasses.dataclass(frozen=True, eq=False)
class _Same:
    """Any object as a key, by identity."""

    value: Any

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.value is self.value
