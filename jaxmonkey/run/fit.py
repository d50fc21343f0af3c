"""What `least_squares` works out at the answer: the residuals, the covariance and the standard errors."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmonkey.core import count
from jaxmonkey.core.least_squares import jacobian
from jaxmonkey.core.least_squares.covariance import (
    Linearisation,
    covariance,
    difference_points,
    difference_quotients,
)
from jaxmonkey.core.objective import Objective
from jaxmonkey.core.space import Space
from jaxmonkey.core.tally import Status, Tally
from jaxmonkey.core.task import Task, constant, numpy_rules
from jaxmonkey.objective.arguments import as_tuple, at_row, stacks
from jaxmonkey.objective.auxiliary import row_of, value_alone
from jaxmonkey.objective.residuals import HostResiduals
from jaxmonkey.objective.traced import MOST_ELEMENTS
from jaxmonkey.objective.values import plain
from jaxmonkey.objective.variables import Variables, namespace
from jaxmonkey.run.disk import compiling
from jaxmonkey.run.request import Request
from jaxmonkey.run.result import Result

MOST_DIM = 1024  # above this, there is no covariance: it is a dense matrix
NO_KEY = np.zeros(2, np.uint32)


@dataclasses.dataclass(frozen=True)
class Fit:
    request: Request
    args: Any
    absolute_sigma: bool
    host_calls: int  # of each run's budget, which are kept for the end

    @classmethod
    def planned(cls, request: Request, args: Any, absolute_sigma: bool) -> "Fit":
        """A host function's Jacobian takes 2n + 1 calls. They are made if the search keeps as many again."""
        dim, budget = request.space.dim, int(count.value(request.limits.max_evals, np.int64))
        wanted = (2 * dim + 1, 1) if dim <= MOST_DIM else (1,)
        calls = next((calls for calls in wanted if 2 * calls <= budget), 0) if request.fun.on_host else 0
        if calls and budget < count.UNLIMITED:
            limits = request.limits._replace(max_evals=count.of(budget - calls))  # type: ignore[arg-type]
            request = dataclasses.replace(request, limits=limits)
        return cls(request, args, absolute_sigma, calls)

    def completed(self, result: Result, task: Task, tally: Tally) -> Result:
        """The `result` of a search that has ended. It and the `tally` have the same leading axes."""
        # If nothing was finite, the middle of the box shows best what is wrong.
        xp, space = namespace((tally, task.space)), task.space
        middle = space.lower + space.width / 2
        middle = middle if space.integers is None else xp.where(space.integers, xp.round(middle), middle)
        x = xp.where((tally.answer.score < xp.inf)[..., None], tally.answer.x, middle)
        if not self.request.fun.on_host:
            bare = dataclasses.replace(constant(task), method=None, limits=None, start=None, known=None)  # type: ignore[arg-type]
            residuals, matrix = compiling.call(_SCALINGS[self.absolute_sigma], bare, jax.lax.stop_gradient(x))
        elif self.host_calls and not (np.asarray(result.status) == Status.INTERRUPTED).any():
            residuals, matrix = self._on_host(task, np.asarray(x))
            result = dataclasses.replace(result, nfev=result.nfev + self.host_calls)
        else:
            return result
        if matrix is None:
            return dataclasses.replace(result, residuals=residuals)
        matrix, errors = _in_plain_units(self.request.box._variables.logarithms, x, matrix)
        stderr = _shaped(self.request.box._variables, errors)
        return dataclasses.replace(result, residuals=residuals, covariance=matrix, stderr=stderr)

    def _on_host(self, task: Task, x: np.ndarray) -> tuple[Array, Array | None]:
        request, reader = self.request, HostResiduals(0)
        fun = value_alone(request.fun) if request.has_aux else request.fun

        def residuals_at(point: np.ndarray, args: tuple) -> np.ndarray:
            point, key = (point[None], NO_KEY[None]) if fun.vectorized else (point, NO_KEY)
            noise = (key,) if fun.noisy else ()
            output = plain(fun.fn(request.box._variables.unravel(np.array(point)), *noise, *args))
            return reader.vector(row_of(output, 0) if fun.vectorized else output).astype(x.dtype)

        def of_run(run: int, x: np.ndarray) -> tuple[Any, Any]:
            args, objective = at_row(as_tuple(self.args), run), at_row(task.objective, run)
            if self.host_calls == 1:
                return residuals_at(x, args), None
            points = np.asarray(_allowed_points(objective, task.space, x))
            values = np.stack([residuals_at(point, args) for point in points])
            return values[0], _from_differences(objective, task.space, points, values, self.absolute_sigma)

        runs = [of_run(run, point) for run, point in enumerate(x.reshape(-1, x.shape[-1]))]
        return jax.tree.map(lambda *each: jnp.asarray(np.reshape(each, x.shape[:-1] + each[0].shape)), *runs)


@jax.jit
@numpy_rules()
def _allowed_points(objective: Objective, space: Space, x: Array) -> Array:
    """The points of the differences. `x` stands in for one that `keep_feasible` forbids."""
    points = difference_points(space, x)
    return jnp.where(objective.allows(points)[:, None], points, x)


@functools.partial(jax.jit, static_argnames="absolute_sigma")
@numpy_rules()
def _from_differences(
    objective: Objective, space: Space, points: Array, values: Array, absolute_sigma: bool
) -> Array:
    model = Linearisation.of_jacobian(values[0], difference_quotients(points, values), exact=False)
    return covariance(space, points[0], model, _active_normals(objective, space, points[0]), absolute_sigma)


@numpy_rules()
def _at_answers(task: Task, x: Array, absolute_sigma: bool) -> tuple[Array, Array | None]:
    own, combine = stacks(task.objective)

    def of_run(run: tuple[list[Array], Array]) -> tuple[Array, Array | None]:
        return _at_answer(combine(run[0]), task.space, run[1], absolute_sigma)

    runs, dim = x.shape[:-1], x.shape[-1]
    at_once = min(math.prod(runs), max(MOST_ELEMENTS // (8 * max(task.objective.size, dim) * dim), 1))
    # Constraints on the host cannot be mapped over rows of `args`.
    at_once = None if at_once == 1 or task.objective.on_host else at_once
    found = jax.lax.map(of_run, (own, x.reshape(-1, dim)), batch_size=at_once)
    return jax.tree.map(lambda leaf: leaf.reshape(runs + leaf.shape[1:]), found)


def _with_given_noise(task: Task, x: Array) -> tuple[Array, Array | None]:
    return _at_answers(task, x, absolute_sigma=True)


def _with_estimated_noise(task: Task, x: Array) -> tuple[Array, Array | None]:
    return _at_answers(task, x, absolute_sigma=False)


_SCALINGS = {True: _with_given_noise, False: _with_estimated_noise}


def _at_answer(
    objective: Objective, space: Space, x: Array, absolute_sigma: bool
) -> tuple[Array, Array | None]:
    function: Any = objective.function
    fit: Any = objective.least_squares
    residuals = jacobian.residual_function(function, jnp.asarray(NO_KEY))
    if space.dim > MOST_DIM:
        return residuals(x), None
    if not (fit.forward or fit.reverse):
        points = _allowed_points(objective, space, x)
        values = jax.lax.map(residuals, points)
        return values[0], _from_differences(objective, space, points, values, absolute_sigma)
    arguments = function, fit, x, jnp.asarray(NO_KEY)
    if jacobian.is_affordable(function, fit, space.dim):
        model = Linearisation.of_jacobian(*jacobian.jacobian(*arguments), exact=True)
    else:
        model = Linearisation.of_normal_equations(*jacobian.normal_equations(*arguments))
    return model.residuals, covariance(space, x, model, _active_normals(objective, space, x), absolute_sigma)


def _active_normals(objective: Objective, space: Space, x: Array) -> Array:
    """The gradient of each constraint that is an equality or has no slack, and zeros for the others."""
    if not objective.constraints:
        return jnp.zeros((0, len(x)), x.dtype)
    points = difference_points(space, x)
    keys, live = jnp.zeros((len(points), 2), jnp.uint32), jnp.ones(len(points), bool)
    tables = zip(objective.constraints, objective.layouts, strict=True)
    values = jnp.hstack([rule(points, keys, live)[0][:, kept.totals : kept.size] for rule, kept in tables])
    normals = difference_quotients(points, values).T
    # An inequality is active if one step of the differences would take up its slack.
    is_active = objective.equality_mask | (values.max(axis=0) > 0)
    return jnp.where(is_active[:, None], normals, 0)


@jax.jit
@numpy_rules()
def _in_plain_units(logarithms: Any, x: Array, matrix: Array) -> tuple[Array, Array]:
    """The covariance of the variables themselves, where the search was over logarithms; and the errors."""
    if logarithms is not None:
        slopes = jax.lax.stop_gradient(jnp.where(logarithms.mask, logarithms.undone(x), 1))
        matrix = matrix * slopes[..., None] * slopes[..., None, :]
    return matrix, jnp.sqrt(jnp.diagonal(matrix, axis1=-2, axis2=-1))


def _shaped(variables: Variables, errors: Array) -> Any:
    """Like a point. An array that is not searched has no error."""
    blanks = tuple(np.full(np.shape(array), np.nan, errors.dtype) for array in variables.kept)
    return dataclasses.replace(variables, kept=blanks).assemble(errors, typed=False)
