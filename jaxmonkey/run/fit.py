"""What `least_squares` adds to the result of a search: the residuals, the covariance and the errors."""

import contextlib
import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmonkey.core import count
from jaxmonkey.core.space import Space
from jaxmonkey.core.tally import Status, Tally
from jaxmonkey.core.task import Task, constant, numpy_rules
from jaxmonkey.objective.arguments import at_row
from jaxmonkey.objective.checks import is_traced
from jaxmonkey.objective.hosted import Binding
from jaxmonkey.objective.residuals import HostResiduals
from jaxmonkey.objective.values import plain
from jaxmonkey.objective.variables import Variables, namespace
from jaxmonkey.objective.wrappers import Half
from jaxmonkey.run import fit_covariance
from jaxmonkey.run.answer import all_outputs
from jaxmonkey.run.disk import compiling
from jaxmonkey.run.request import Request
from jaxmonkey.run.result import Result


@dataclasses.dataclass(frozen=True)
class Fit:
    request: Request  # its budget is the search's, without the `host_calls`
    absolute_sigma: bool
    implicit_diff: bool
    host_calls: int  # of each run's budget, which are kept for the end

    @classmethod
    def planned(cls, request: Request, absolute_sigma: bool, implicit_diff: bool) -> "Fit":
        budget = int(count.value(request.limits.max_evals, np.int64))
        calls = _calls_to_keep(request, budget) if request.fun.on_host else 0
        if calls and budget < count.UNLIMITED:
            limits = request.limits._replace(max_evals=count.of(budget - calls))  # type: ignore[arg-type]
            request = dataclasses.replace(request, limits=limits)
        return cls(request, absolute_sigma, implicit_diff, calls)

    def completed(self, result: Result, task: Task, bindings: list[Binding], tally: Tally) -> Result:
        """The `result` of a search that has ended. It and the `tally` have the same leading axes."""
        x = _answer_or_middle(task.space, tally)
        for binding in bindings:  # the end of the search has barred further calls
            binding.deadline = math.inf
        if not self.request.fun.on_host:
            result = self._completed_in_jax(result, task, x)
        elif self.host_calls and not (np.asarray(result.status) == Status.INTERRUPTED).any():
            result = self._completed_on_host(result, task, bindings[0], np.asarray(x))
        _raise_errors_of_constraints(result, bindings)
        return result

    def _completed_in_jax(self, result: Result, task: Task, x: Array) -> Result:
        # Without the search's settings, one program serves every method and budget.
        problem = dataclasses.replace(constant(task), method=None, limits=None, start=None, known=None)  # type: ignore[arg-type]
        arguments = problem, jax.lax.stop_gradient(x), np.bool_(self.absolute_sigma)
        residuals, covariance = compiling.call(fit_covariance.of_runs, *arguments)
        if self.implicit_diff:  # the same values, with the derivatives that `x` and `fun` have
            _, residuals = all_outputs(task.objective.function, x)
        return self._with_errors(result, x, residuals, covariance)

    def _completed_on_host(self, result: Result, task: Task, binding: Binding, x: np.ndarray) -> Result:
        runs = x.shape[:-1]
        calls = _FinalCalls(binding, np.zeros(runs, int))
        try:
            fits = [self._of_host_run(task, calls, run, point) for run, point in enumerate(np.atleast_2d(x))]
        except KeyboardInterrupt:  # the search may have taken hours, so its answer is not thrown away
            status = jnp.full_like(result.status, Status.INTERRUPTED)
            return dataclasses.replace(calls.added_to(result), status=status)
        except Exception as error:
            _attach(calls.added_to(result), error)
            raise
        found = [fit for fit in fits if fit is not None]
        if not found:
            return result
        blank = jax.tree.map(lambda array: np.full_like(array, np.nan), found[0])

        def stacked(*arrays: Any) -> Array:
            return jnp.asarray(np.reshape(arrays, runs + arrays[0].shape))

        residuals, covariance = jax.tree.map(stacked, *(fit or blank for fit in fits))
        return self._with_errors(calls.added_to(result), x, residuals, covariance)

    def _of_host_run(self, task: Task, calls: "_FinalCalls", run: int, x: np.ndarray) -> tuple | None:
        """The residuals and any covariance; None if `keep_feasible` forbids a call at `x`."""
        objective: Any = at_row(task.objective, run)
        if objective.guarded and not fit_covariance.is_allowed(objective, x):
            return None
        if self.host_calls == 1:
            return calls.residuals(run, x[None], objective.function.args)[0], None
        points = np.asarray(fit_covariance.allowed_points(objective, task.space, x))
        values = calls.residuals(run, points, objective.function.args)
        covariance = fit_covariance.of_differences(objective, task.space, points, values, self.absolute_sigma)
        if objective.joint is not None:
            calls.counts.flat[run] += len(points)
        return values[0], covariance

    def _with_errors(self, result: Result, x: Any, residuals: Array, covariance: Array | None) -> Result:
        if covariance is None:
            return dataclasses.replace(result, residuals=residuals)
        variables = self.request.box._variables
        covariance, errors = _in_plain_units(variables.logarithms, x, covariance)
        stderr = _like_a_point(variables, errors)
        return dataclasses.replace(result, residuals=residuals, covariance=covariance, stderr=stderr)


@dataclasses.dataclass
class _FinalCalls:
    """The calls of a host function after its search. They keep all residuals, where the search sketched."""

    binding: Binding
    counts: np.ndarray  # for each run
    reader: HostResiduals = dataclasses.field(default_factory=lambda: HostResiduals(0))

    def residuals(self, run: int, points: np.ndarray, own_args: list[Any]) -> np.ndarray:
        """A row for each point."""
        found: dict[int, np.ndarray] = {}

        def store(row: int, output: Any) -> None:
            found[row] = self.reader.vector(plain(output))

        rows, keys = np.arange(len(points)), np.zeros((len(points), 2), np.uint32)
        try:
            self.binding.call(store, rows, points, keys, own_args)
        finally:
            self.counts.flat[run] += len(found)
        return np.array([found[row] for row in range(len(points))], points.dtype)

    def added_to(self, result: Result) -> Result:
        nfev = result.nfev + self.counts.astype(result.nfev.dtype)
        spent = jnp.asarray(result.history.nfev).at[..., -1].set(nfev)  # the last entry is the run's end
        return dataclasses.replace(result, nfev=nfev, history=result.history._replace(nfev=spent))


def _calls_to_keep(request: Request, budget: int) -> int:
    """2n + 1 for the covariance, or else one for the residuals. The search keeps at least half the budget."""
    dim = request.space.dim
    # A joint function runs again at each point, for the gradients of its constraints.
    for_differences = (2 * dim + 1) * (2 if isinstance(request.fun.fn, Half) else 1)
    if dim <= fit_covariance.MOST_DIM and budget >= 2 * for_differences:
        return for_differences
    return 1 if budget >= 2 else 0


def _raise_errors_of_constraints(result: Result, bindings: list[Binding]) -> None:
    """Compiled code calls a host constraint for the covariance, and an exception cannot cross it."""
    if not bindings or is_traced(result) or (np.asarray(result.status) == Status.INTERRUPTED).any():
        return
    jax.block_until_ready(result.covariance)
    for binding in bindings:
        if binding.error is not None:
            _attach(result, binding.error)
            raise binding.error


def _attach(result: Result, error: BaseException) -> None:
    with contextlib.suppress(AttributeError):  # an exception may refuse new attributes
        error.jaxmonkey_result = result  # type: ignore[attr-defined]


def _answer_or_middle(space: Space, tally: Tally) -> Array:
    """If no point was finite, the residuals in the middle of the box show best what is wrong."""
    xp = namespace((tally, space))
    middle = space.lower + space.width / 2
    if space.integers is not None:
        middle = xp.where(space.integers, xp.round(middle), middle)
    return xp.where((tally.answer.score < xp.inf)[..., None], tally.answer.x, middle)


@jax.jit
@numpy_rules()
def _in_plain_units(logarithms: Any, x: Array, covariance: Array) -> tuple[Array, Array]:
    """The covariance of the variables themselves, where the search was over logarithms; and the errors."""
    if logarithms is not None:
        derivatives = jax.lax.stop_gradient(jnp.where(logarithms.mask, logarithms.undone(x), 1))
        covariance = covariance * derivatives[..., None] * derivatives[..., None, :]
    return covariance, jnp.sqrt(jnp.diagonal(covariance, axis1=-2, axis2=-1))


def _like_a_point(variables: Variables, errors: Array) -> Any:
    """An array that is not searched has NaN for its errors."""
    blanks = tuple(np.full(np.shape(array), np.nan, errors.dtype) for array in variables.kept)
    return dataclasses.replace(variables, kept=blanks).assemble(errors, typed=False)
