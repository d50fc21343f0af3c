"""What a fit adds to the result of a search: the residuals, the covariance and the errors."""

import contextlib
import dataclasses
import math
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmonkey.core import count
from jaxmonkey.core.least_squares.covariance import MOST_DIM, Doubt, Errors, Observations
from jaxmonkey.core.least_squares.steps import MOST_ROUNDS, StepSearch
from jaxmonkey.core.space import Space
from jaxmonkey.core.tally import Status, Tally
from jaxmonkey.core.task import Task, constant, numpy_rules
from jaxmonkey.objective.arguments import at_row
from jaxmonkey.objective.checks import caller_level, is_traced, true_or_false
from jaxmonkey.objective.hosted import Binding
from jaxmonkey.objective.losses import Loss
from jaxmonkey.objective.residuals import HostResiduals
from jaxmonkey.objective.values import plain
from jaxmonkey.objective.variables import Variables, namespace
from jaxmonkey.objective.wrappers import Half
from jaxmonkey.run import linearising, result_text
from jaxmonkey.run.answer import all_outputs
from jaxmonkey.run.disk import compiling
from jaxmonkey.run.request import Request
from jaxmonkey.run.result import Result, in_first_run

# Rounds of differences after the first may take this share of the budget.
REFINING_SHARE = 0.2


class FitOptions(NamedTuple):
    loss: Loss
    absolute_sigma: bool
    missing: Any = 0  # the residuals that stand for gaps in the data: one number, or one for each run
    calls_made: int = 0  # of a host function before the search, which the first run pays for


@dataclasses.dataclass(frozen=True)
class Fit:
    request: Request  # its budget is the search's, without the `host_calls`
    options: FitOptions
    implicit_diff: bool
    budget: int  # the user's
    host_calls: int  # of each run's budget, which are kept from the search

    @classmethod
    def planned(cls, request: Request, options: FitOptions, implicit_diff: bool) -> "Fit":
        true_or_false("absolute_sigma", options.absolute_sigma)
        budget = int(count.value(request.limits.max_evals, np.int64))
        calls = options.calls_made
        if request.fun.on_host:
            calls += _calls_to_keep(request, budget - calls)
        return cls(request.without(calls), options, implicit_diff, budget, calls)

    def completed(self, result: Result, task: Task, bindings: list[Binding], tally: Tally) -> Result:
        """The `result` of a search that has ended. It and the `tally` have the same leading axes."""
        x = _answer_or_middle(task.space, tally)
        for binding in bindings:  # the end of the search has barred further calls
            binding.deadline = math.inf
        if not self.request.fun.on_host:
            result = self._completed_in_jax(result, task, x)
        elif not (np.asarray(result.status) == Status.INTERRUPTED).any():
            result = self._completed_on_host(result, task, bindings[0], np.asarray(x))
        _raise_errors_of_constraints(result, bindings)
        return result

    def _completed_in_jax(self, result: Result, task: Task, x: Array) -> Result:
        # Without the search's settings, one program serves every method and budget.
        problem = dataclasses.replace(constant(task), method=None, limits=None, start=None, known=None)  # type: ignore[arg-type]
        loss, absolute_sigma = self.options.loss, np.bool_(self.options.absolute_sigma)
        arguments = problem, jax.lax.stop_gradient(x), constant(loss), self._missing(x), absolute_sigma
        residuals, errors = compiling.call(linearising.of_runs, *arguments)
        if self.implicit_diff:  # the same values, with the derivatives that `x` and `fun` have
            vectors = all_outputs(task.objective.function, x)[-1]
            residuals = jnp.vectorize(loss.residuals, signature="(i)->(j)")(vectors)
        return self._with_errors(result, x, residuals, errors)

    def _missing(self, x: Any) -> Any:
        xp = namespace(self.options.missing)
        return xp.broadcast_to(xp.asarray(self.options.missing, np.int32), x.shape[:-1])

    def _completed_on_host(self, result: Result, task: Task, binding: Binding, x: np.ndarray) -> Result:
        runs = x.shape[:-1]
        result = result._with_calls(in_first_run(self.options.calls_made, runs))
        spare = self.budget - np.asarray(result.nfev, np.int64)
        calls = _FinalCalls(binding, HostResiduals(0, self.options.loss), spare, np.zeros(runs, int))
        try:
            answers = zip(np.atleast_2d(x), self._missing(x).ravel(), strict=True)
            fits = [self._of_host_run(task, calls, run, *answer) for run, answer in enumerate(answers)]
        except KeyboardInterrupt:  # the search may have taken hours, so its answer is not thrown away
            status = jnp.full_like(result.status, Status.INTERRUPTED)
            return dataclasses.replace(result._with_calls(calls.counts), status=status)
        except Exception as error:
            _attach(result._with_calls(calls.counts), error)
            raise
        found = [fit for fit in fits if fit is not None]
        if not found:
            return result
        blank = jax.tree.map(lambda a: np.full_like(a, np.nan if a.dtype.kind == "f" else 0), found[0])

        def stacked(*arrays: Any) -> Array:
            return jnp.asarray(np.reshape(arrays, runs + arrays[0].shape))

        residuals, errors = jax.tree.map(stacked, *(fit or blank for fit in fits))
        return self._with_errors(result._with_calls(calls.counts), x, residuals, errors)

    def _of_host_run(self, task: Task, calls: "_FinalCalls", run: int, x: np.ndarray, missing: Any) -> Any:
        """The residuals and any errors; None if the budget or `keep_feasible` forbids a call at `x`."""
        objective: Any = at_row(task.objective, run)
        loss, space = self.options.loss, task.space
        if calls.left(run) < 1 or (objective.guarded and not linearising.is_allowed(objective, x)):
            return None
        vector = calls.vectors(run, x[None], objective.function.args)[0]
        with np.errstate(all="ignore"):
            residuals, centre = loss.residuals(vector).astype(x.dtype), loss.linearised(vector)
            observed = Observations(loss, vector.astype(x.dtype), missing, self.options.absolute_sigma)
        if self.host_calls - self.options.calls_made <= 1:
            return residuals, None

        for_constraints = _calls_for_constraints(self.request)
        search = StepSearch.about(space, jnp.asarray(x), len(centre))
        for _ in range(MOST_ROUNDS if np.isfinite(vector).all() else 0):
            points, is_wanted = map(np.asarray, linearising.next_points(objective, space, x, search))
            if not search.wanted.any() or is_wanted.sum() > calls.left(run) - for_constraints:
                break
            vectors = calls.vectors(run, points[is_wanted], objective.function.args)
            changes = np.full((len(points), len(centre)), np.nan, x.dtype)
            with np.errstate(all="ignore"):  # subtracted in float64, whatever the precision of the search
                for row, other in zip(np.flatnonzero(is_wanted), vectors, strict=True):
                    changes[row] = loss.linearised(other) - centre
            search = linearising.after_round(search, x, points, changes, observed)
        if calls.left(run) < for_constraints:
            return None
        calls.counts.flat[run] += for_constraints
        return residuals, linearising.of_differences(objective, space, x, search, observed)

    def _with_errors(self, result: Result, x: Any, residuals: Array, errors: Errors | None) -> Result:
        result = dataclasses.replace(result, residuals=residuals)
        if errors is None:
            return result
        variables = self.request.box._variables
        covariance, deviations = _in_plain_units(variables.logarithms, x, errors.covariance)
        stderr = _like_a_point(variables, deviations)
        return dataclasses.replace(
            result, covariance=covariance, stderr=stderr, dof=errors.dof, _doubt=errors.doubt
        )


@dataclasses.dataclass
class _FinalCalls:
    """The calls of a host function after its search. They keep all residuals, where the search sketched."""

    binding: Binding
    reader: HostResiduals
    spare: np.ndarray  # what the search has left of each run's budget
    counts: np.ndarray  # for each run

    def left(self, run: int) -> int:
        return np.ravel(self.spare)[run] - self.counts.flat[run]

    def vectors(self, run: int, points: np.ndarray, own_args: list[Any]) -> list[np.ndarray]:
        """What it returns at each point."""
        found: dict[int, np.ndarray] = {}

        def store(row: int, output: Any) -> None:
            found[row] = self.reader.vector(plain(output))

        rows, keys = np.arange(len(points)), np.zeros((len(points), 2), np.uint32)
        try:
            if len(rows):
                self.binding.call(store, rows, points, keys, own_args)
        finally:
            self.counts.flat[run] += len(found)
        return [found[row] for row in range(len(points))]


def _calls_to_keep(request: Request, budget: int) -> int:
    """One for the residuals, and 2n for each round of differences. The search keeps half the budget."""
    one_round = 2 * request.space.dim
    least = 1 + one_round + _calls_for_constraints(request)
    if request.space.dim > MOST_DIM or budget < 2 * least:
        return 1 if budget >= 2 else 0
    return least + one_round * min(int(REFINING_SHARE * budget / one_round), MOST_ROUNDS - 1)


def _calls_for_constraints(request: Request) -> int:
    """A joint function runs again for the gradients of its constraints."""
    return 2 * request.space.dim + 1 if isinstance(request.fun.fn, Half) else 0


def warn_of_doubts(result: Result) -> Result:
    """Under `jit`, only the result's `message` can tell of them."""
    if result._doubt is None or is_traced(result._doubt):
        return result
    doubts = np.asarray(result._doubt)
    for doubt in (Doubt.ROUGH_JACOBIAN, Doubt.NO_MINIMUM):
        if found := (doubts == doubt).sum():
            which = f" That holds for {found:,} of {doubts.size:,} fits: see message." * (doubts.size > 1)
            warnings.warn(result_text.DOUBTS[doubt] + which, RuntimeWarning, stacklevel=caller_level())
    return result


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
