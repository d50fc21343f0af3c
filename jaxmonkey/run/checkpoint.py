"""The state of every run in one file, from which the same call resumes. docs/formats.md has the format."""

import json
import os
import time
import zipfile
import zlib
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmonkey._version import __version__
from jaxmonkey.core import count
from jaxmonkey.core.engine import State, Task, numpy_rules
from jaxmonkey.core.hosted import HostFunction
from jaxmonkey.run import identity
from jaxmonkey.run.files import atomic_write, remove_partial_writes
from jaxmonkey.run.placement import state_shapes
from jaxmonkey.run.solver import Solver

FORMAT, VERSION = "jaxmonkey checkpoint", 1
# Saving takes at most a twentieth of the time.
LEAST_INTERVAL, INTERVAL_IN_SAVES = 1.0, 20


class Checkpoint:
    def __init__(self, path: Any, solver: Solver, task: Task, args: Any, seed: Any, runs: range) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint must be the path of a file, got {path!r:.80}.")
        self.path, self._solver, self._task, self._runs = Path(path).expanduser(), solver, task, len(runs)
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
                "direction": "maximize" if solver._sign < 0 else "minimize",
                "number of constraints": len(task.objective.constraints),
                "noise": task.objective.noisy,
                "args": identity.digest(args),
                "x0": identity.digest(task.start),
                "seed": np.asarray(seed).tolist(),
                "runs": [runs.start, runs.stop, runs.step],
            },
            "probes": _probe_values(task),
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
        began = time.monotonic()
        arrays: dict[str, Any] = {_name(path): leaf for path, leaf in jax.tree.leaves_with_path(states)}
        with atomic_write(self.path) as file:
            np.savez(file, header=np.frombuffer(json.dumps(self._header).encode(), np.uint8), **arrays)
        self._next_save = began + max(LEAST_INTERVAL, INTERVAL_IN_SAVES * (time.monotonic() - began))

    def load(self) -> State | None:
        """The saved states, or None if there is no file yet. A file that does not fit is refused."""
        if not self.path.exists():
            return None
        header, arrays = self._read()
        for name, current in self._header["search"].items():
            if not identity.same_settings(saved := header["search"].get(name), current):
                values = "" if name in ("box", "args", "x0") else f" ({saved}; this call has {current})"
                raise self._refusal(f"is from another search, with a different {name}{values}")
        if not _agree(header["probes"], self._header["probes"], self._task):
            raise self._refusal("is from another problem: the objective or a constraint has other values")

        def restore(path: Any, shape: Any) -> np.ndarray:
            array = arrays.get(_name(path))
            if array is None or (array.shape, array.dtype) != ((self._runs, *shape.shape), shape.dtype):
                raise self._refusal(f"is damaged: {_name(path)} is missing or has the wrong shape")
            return array

        states = jax.tree.map_with_path(restore, state_shapes(self._task))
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
            with self.path.open("rb") as file, zipfile.ZipFile(file) as archive:
                if (broken := archive.testzip()) is not None:
                    raise ValueError(f"{broken} fails its checksum")
                file.seek(0)
                arrays = dict(np.load(file, allow_pickle=False))
            header = json.loads(arrays.pop("header").tobytes())
            kind, version = header["format"], int(header["version"])
        except PermissionError:
            raise
        except (
            OSError,
            ValueError,
            KeyError,
            TypeError,
            EOFError,
            RuntimeError,
            zipfile.BadZipFile,
            zlib.error,
        ) as error:
            raise self._refusal(f"is damaged, or is not a checkpoint ({error})") from None
        if kind == FORMAT and version > VERSION:
            raise self._refusal(f"has format version {version}, from a newer jaxmonkey: upgrade to read it")
        if kind != FORMAT or not {"search", "probes", "host_sources"} <= header.keys():
            raise self._refusal("is damaged, or is not a checkpoint")
        return header, arrays

    def _host_source(self) -> str:
        return identity.source_digest(
            [function.fn for function in self._solver._functions if function.on_host]
        )

    def _host_agrees(self, states: State) -> bool:
        """A host function whose code has changed is tried once at a saved point; noise defeats that test."""
        task, best = self._task, states.tally.answer
        samples, _, _ = jax.block_until_ready(_measure(task, best.x[:1]))
        for binding in self._solver._bindings:
            if binding.error is not None:
                raise binding.error
        return task.objective.noisy or _agree([best.score[0]], [samples.score[0]], task)

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"The checkpoint {str(self.path)!r} {reason}. It is left as it is: "
            "repeat the call that wrote it, or give another path."
        )


def _name(path: Any) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def _probe_values(task: Task) -> list[float]:
    """The traced functions at three fixed points, which tell problems apart across versions of JAX."""
    steps = np.arange(1, 3 * task.space.dim + 1).reshape(3, -1)
    return np.concatenate([np.zeros(0), *_at_unit_points(task, steps * np.sqrt(2) % 1)], axis=None).tolist()


@jax.jit
@numpy_rules()
def _at_unit_points(task: Task, unit: Any) -> list[Any]:
    points = task.space.round(task.space.clip(task.space.from_unit(unit)))
    traced = [function for function in task.objective.functions if not isinstance(function, HostFunction)]
    return [function(points, jnp.zeros((3, 2), jnp.uint32), jnp.ones(3, bool))[0] for function in traced]


@jax.jit
@numpy_rules()
def _measure(task: Task, points: Any) -> Any:
    return task.objective.measure(task.space, points, jnp.zeros((1, 2), jnp.uint32), jnp.ones(1, bool))


def _agree(saved: Any, current: Any, task: Task) -> bool:
    tolerance = np.finfo(task.space.dtype).eps ** 0.75
    return len(saved) == len(current) and np.allclose(saved, current, tolerance, 0, equal_nan=True)
