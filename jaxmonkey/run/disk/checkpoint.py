"""The state of every run in one file, from which the same call resumes. docs/formats.md has the format."""

import os
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmonkey._version import __version__
from jaxmonkey.core import count
from jaxmonkey.core.engine import State, Task, numpy_rules, state_shapes
from jaxmonkey.objective import identity
from jaxmonkey.objective.hosted import Binding, HostFunction
from jaxmonkey.run.disk.files import read_archive, remove_partial_writes, write_archive
from jaxmonkey.run.request import Request

FORMAT, VERSION = "jaxmonkey checkpoint", 1
# Saving takes at most a twentieth of the time.
LEAST_INTERVAL, INTERVAL_IN_SAVES = 1.0, 20


class Checkpoint:
    def __init__(
        self,
        path: Any,
        request: Request,
        task: Task,
        bindings: Sequence[Binding],
        args: Any,
        seed: Any,
        runs: range,
    ) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint must be the path of a file, got {path!r:.80}.")
        self.path, self._runs = Path(path).expanduser(), len(runs)
        self._request, self._task, self._bindings = request, task, bindings
        if self.path.is_dir():
            raise ValueError(f"checkpoint {str(path)!r} is a folder: name a file, such as 'run.npz'.")
        self.path.parent.mkdir(parents=True, exist_ok=True)
        if not os.access(self.path.parent, os.W_OK):
            raise PermissionError(f"checkpoint {str(path)!r} is in a folder that cannot be written to.")
        remove_partial_writes(self.path)
        self._next_save = 0.0
        space = task.space
        bounds = [np.broadcast_to(bound, space.dim) for bound in (space.lower, space.upper)]
        self._header: dict[str, Any] = {
            "format": FORMAT,
            "version": VERSION,
            "written_by": {"jaxmonkey": __version__, "jax": jax.__version__},
            "search": {
                "method": identity.settings(task.method),
                "dimension": space.dim,
                "precision": f"{space.dtype}, x64 {'on' if jnp.result_type(int).itemsize == 8 else 'off'}",
                "box": identity.digest((bounds, space.integers)),
                "direction": "maximize" if request.sign < 0 else "minimize",
                "constraints": identity.digest([(c.lower, c.upper, c.args) for c in request.constraints]),
                "noise": task.objective.noisy,
                "args": identity.digest(args),
                "x0": identity.digest(task.start),
                "seed": np.asarray(seed).tolist(),
                "runs": [runs.start, runs.stop, runs.step],
            },
            "host_sources": [self._host_source()],
        }

    @property
    def due(self) -> bool:
        return time.monotonic() >= self._next_save

    def save(self, states: State | None, last: bool = False) -> None:
        if states is None:
            return
        if last:  # a host function that keeps a log of its calls has changed since the start
            self._header["host_sources"].append(self._host_source())
        self._header["probes"] = _probe_values(self._task, states)
        began = time.monotonic()
        arrays: dict[str, Any] = {_name(path): leaf for path, leaf in jax.tree.leaves_with_path(states)}
        write_archive(self.path, self._header, arrays)
        self._next_save = began + max(LEAST_INTERVAL, INTERVAL_IN_SAVES * (time.monotonic() - began))

    def load(self) -> State | None:
        """The saved states, or None if there is no file yet. A file that does not fit is refused."""
        if not self.path.exists():
            return None
        header, arrays = self._read()
        for name, current in self._header["search"].items():
            if not identity.same_settings(saved := header["search"].get(name), current):
                values = (
                    ""
                    if name in ("box", "args", "x0", "constraints")
                    else f" ({saved}; this call has {current})"
                )
                raise self._refusal(f"is from another search, with a different {name}{values}")

        def restore(path: Any, shape: Any) -> np.ndarray:
            array = arrays.get(_name(path))
            if array is None or (array.shape, array.dtype) != ((self._runs, *shape.shape), shape.dtype):
                raise self._refusal(f"is damaged: {_name(path)} is missing or has the wrong shape")
            return array

        states = jax.tree.map_with_path(restore, state_shapes(self._task))
        probes = zip(header["probes"], _probe_values(self._task, states), strict=False)
        if not all(_agree(*pair, self._task.space.dtype) for pair in probes):
            raise self._refusal("is from another problem: the objective or a constraint has other values")
        used, allowed = (
            count.value(c, np.int64).max() for c in (states.tally.nfev, self._task.limits.max_evals)
        )
        if used > allowed:
            raise self._refusal(f"has made {used:,} evaluations already, but max_evals is {allowed:,}")
        if self._host_source() not in header["host_sources"] and not self._host_agrees(states):
            raise self._refusal(
                "is from another problem: a host function has another value at the best point"
            )
        return states

    def _read(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        try:
            header, arrays = read_archive(self.path)
            kind, version = header["format"], int(header["version"])
        except (ValueError, KeyError, TypeError) as error:
            raise self._refusal(f"is damaged, or is not a checkpoint ({error})") from None
        if kind == FORMAT and version > VERSION:
            raise self._refusal(f"has format version {version}, from a newer jaxmonkey: upgrade to read it")
        if kind != FORMAT or not {"search", "probes", "host_sources"} <= header.keys():
            raise self._refusal("is damaged, or is not a checkpoint")
        return header, arrays

    def _host_source(self) -> str:
        return identity.source_digest(
            [function.fn for function in self._request.functions if function.on_host]
        )

    def _host_agrees(self, states: State) -> bool:
        """A host function whose code has changed is tried once at a saved point; noise defeats that test."""
        task, best = self._task, states.tally.answer
        samples, _, _ = jax.block_until_ready(_measure(task, best.x[:1]))
        for binding in self._bindings:
            if binding.error is not None:
                raise binding.error
        return task.objective.noisy or _agree(best.score[:1], samples.score, task.space.dtype)

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"The checkpoint {str(self.path)!r} {reason}. It is left as it is: "
            "repeat the call that wrote it, or give another path."
        )


def _name(path: Any) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def _probe_values(task: Task, states: State) -> list[list[float]]:
    """Each traced function at three fixed points and at three runs' best ones; none for a host function.

    Values, unlike programs, tell problems apart across versions of JAX.
    """
    unit = np.arange(1, 3 * task.space.dim + 1).reshape(3, -1) * np.sqrt(2) % 1
    best = np.resize(states.tally.answer.x[:3], unit.shape)
    return [np.ravel(values).tolist() for values in _at_points(task, unit, best)]


@jax.jit
@numpy_rules()
def _at_points(task: Task, unit: Any, best: Any) -> list[Any]:
    points = jnp.concatenate([task.space.round(task.space.clip(task.space.from_unit(unit))), best])
    keys, live = jnp.zeros((len(points), 2), jnp.uint32), jnp.ones(len(points), bool)
    return [[] if isinstance(f, HostFunction) else f(points, keys, live)[0] for f in task.objective.functions]


@jax.jit
@numpy_rules()
def _measure(task: Task, points: Any) -> Any:
    return task.objective.measure(task.space, points, jnp.zeros((1, 2), jnp.uint32), jnp.ones(1, bool))


def _agree(saved: Any, current: Any, dtype: Any) -> bool:
    """To rounding, on the scale of a typical value: a best value may be all rounding."""
    if len(saved) != len(current):
        return False
    tolerance, sizes = np.finfo(dtype).eps ** 0.75, np.abs(saved)[np.isfinite(saved)]
    return np.allclose(
        saved, current, tolerance, tolerance * np.median(sizes) if sizes.size else 0, equal_nan=True
    )
