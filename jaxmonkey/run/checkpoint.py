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
from jaxmonkey.core.engine import for_row
from jaxmonkey.core.task import State, Task
from jaxmonkey.objective import identity
from jaxmonkey.objective.arguments import flatten, is_rows
from jaxmonkey.objective.hosted import Binding
from jaxmonkey.objective.identity import Fingerprint
from jaxmonkey.run.disk import first_hashes, migration
from jaxmonkey.run.disk.compiling import state_shapes
from jaxmonkey.run.disk.files import read_archive, remove_partial_writes, write_archive
from jaxmonkey.run.disk.probes import agree, box_probes, probes, scores_again
from jaxmonkey.run.request import Request

FORMAT, VERSION = "jaxmonkey checkpoint", 4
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
        kept_calls: int = 0,
    ) -> None:
        """A fit holds back `kept_calls` of the user's budget from its `task`, for the errors."""
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint must be the path of a file, got {path!r:.80}.")
        self.path, self._runs = Path(path).expanduser(), len(runs)
        self._request, self._task, self._bindings, self._args = request, task, bindings, args
        self._kept_calls = kept_calls
        self._probed_task = for_row(task, 0)  # where each run has its own args, those of the first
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
                "method": identity.settings(request.method, lambda value: "code"),
                "dimension": space.dim,
                "precision": f"{space.dtype}, x64 {'on' if jnp.result_type(int).itemsize == 8 else 'off'}",
                "box": identity.digest((bounds, space.integers)),
                "variables": request.variables_digest(),
                "direction": "maximize" if request.sign < 0 else "minimize",
                "constraints": identity.digest([(c.lower, c.upper, c.args) for c in request.constraints]),
                "noise": task.objective.noisy,
                "shared key": request.fun.shared or None,
                "args": identity.digest(args),
                "args_axes": [i for i, leaf in enumerate(flatten(args, True)[0]) if is_rows(leaf)] or None,
                "x0": identity.digest(task.start),
                "fun0": None if request.fun0 is None else identity.digest(request.fun0),
                "minima": request.minima,
                "record": request.record or None,
                "objectives": request.objectives and repr(request.objectives),
                "loss": None if request.loss is None else request.loss.settings,
                "seed": np.asarray(seed).tolist(),
                "runs": [runs.start, runs.stop, runs.step],
            },
            "plan": identity.digest(identity.settings(task.method, lambda value: "code")),
            "tol": float(task.limits.tol),
            "method_sources": [self._method_source()],
            "host_sources": [self._host_source().digest],
        }

    @property
    def due(self) -> bool:
        return time.monotonic() >= self._next_save

    def save(self, states: State | None, last: bool = False) -> None:
        if states is None:
            return
        if last:  # a host function that keeps a log of its calls has changed since the start
            self._header["host_sources"].append(self._host_source().digest)
            self._header["method_sources"].append(self._method_source())
        if "survey" not in self._header:
            self._header["survey"] = box_probes(self._probed_task)
        self._header["probes"] = probes(self._probed_task, states.tally.answer.x)
        began = time.monotonic()
        arrays: dict[str, Any] = migration.named(states)
        write_archive(self.path, self._header, arrays)
        self._next_save = began + max(LEAST_INTERVAL, INTERVAL_IN_SAVES * (time.monotonic() - began))

    def load(self) -> State | None:
        """The saved states, or None if there is no file yet. A file that does not fit is refused."""
        if not self.path.exists():
            return None
        header, arrays = self._read()
        self._check_search(header)
        try:
            if header["version"] < VERSION or header.get("plan") != self._header["plan"]:
                arrays = migration.adapted(arrays, header["version"], self._task, self._runs)
            if header.get("tol") != self._header["tol"]:
                arrays |= migration.last_gain(arrays, self._header["tol"])
        except (KeyError, IndexError, ValueError) as error:
            raise self._refusal(
                f"is damaged: an array is missing or has the wrong shape ({error})"
            ) from error
        arrays.setdefault("tally.repairs", np.zeros((self._runs, 2), np.int32))  # absent from early files
        if "tally.is_unconfirmed" in arrays:  # the two lower degrees of today's evidence
            arrays["tally.evidence"] = (~arrays["tally.is_unconfirmed"]).astype(np.int32)
        arrays.setdefault("tally.misled", np.zeros(self._runs, bool))
        arrays.setdefault("tally.gradient_failed", np.zeros(self._runs, bool))
        if self._task.recorded is not None:
            arrays |= migration.with_room(arrays, self._task.recorded)

        def restore(path: Any, shape: Any) -> np.ndarray:
            array = arrays.get(migration.name(path))
            if array is None or (array.shape, array.dtype) != ((self._runs, *shape.shape), shape.dtype):
                raise self._refusal(f"is damaged: {migration.name(path)} is missing or has the wrong shape")
            return array

        states = jax.tree.map_with_path(restore, state_shapes(self._task))
        used = count.value(states.tally.nfev, np.int64).max()
        allowed = count.value(self._task.limits.max_evals, np.int64) + self._kept_calls
        if used > allowed:
            raise self._refusal(f"has made {used:,} evaluations already, but max_evals is {allowed:,}")
        self._check_traced_functions(header, states)
        self._check_host_functions(header, states)
        return states

    def _check_search(self, header: dict[str, Any]) -> None:
        search, first = self._header["search"], header["version"] == 1
        if first:
            search = search | {"method": first_hashes.settings(self._request.method)}
        for name, current in search.items():
            if not _same_settings(saved := header["search"].get(name), current):
                hashed = name in ("box", "variables", "args", "x0", "constraints")
                values = "" if hashed else f" ({saved}; this call has {current})"
                raise self._refusal(f"is from another search, with a different {name}{values}")
        sources = {self._header["method_sources"][0], self._method_source(trusting=True)}
        if not first and sources.isdisjoint(header["method_sources"]):
            raise self._refusal(
                "is from another search, with a different method: its code, a field that is a function, "
                "or something that they read has changed, or this is another version of Python"
            )

    def _check_traced_functions(self, header: dict[str, Any], states: State) -> None:
        pairs = list(zip(header["probes"], probes(self._probed_task, states.tally.answer.x), strict=False))
        if header["version"] > 1:
            self._header["survey"] = box_probes(self._probed_task)
            pairs += zip(header["survey"], self._header["survey"], strict=False)
        if not all(agree(*pair, self._task.space.dtype) for pair in pairs):
            raise self._refusal(
                "is from another problem: the objective or a constraint has other values or derivatives"
            )

    def _check_host_functions(self, header: dict[str, Any], states: State) -> None:
        """Refuse a checkpoint that other host functions wrote.

        If their hashes do not prove them the same, they are evaluated at the saved points, which proves
        nothing for a noisy function.
        """
        task, source = self._probed_task, self._host_source()
        if header["version"] == 1:
            functions = [function.fn for function in self._request.functions if function.on_host]
            matches = first_hashes.source_digest(functions) in header["host_sources"]
            complete = first_hashes.covers(functions, source)
        else:
            matches, complete = source.digest in header["host_sources"], not source.unread
            if not matches:  # an earlier release's hash, which left out the packages that have no version
                matches = self._host_source(trusting=True).digest in header["host_sources"]
                complete = False
        if matches and (complete or task.objective.noisy):
            return
        if task.objective.noisy:
            raise self._refusal(
                "may be from another problem: a host function, or something that it reads, has changed, "
                "and a noisy search cannot be checked by its values"
            )
        best = jax.tree.map(
            lambda leaf: leaf[: 3 if self._task.numbering is None else 1], states.tally.answer
        )
        value = best.score if best.value is None else best.value
        if not scores_again(task, self._bindings, best.x, value, best.violation):
            raise self._refusal("is from another problem: a host function has another value at a best point")

    def _read(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        try:
            header, arrays = read_archive(self.path)
            kind, version = header["format"], int(header["version"])
        except (ValueError, KeyError, TypeError) as error:
            raise self._refusal(f"is damaged, or is not a checkpoint ({error})") from None
        if kind == FORMAT and version > VERSION:
            raise self._refusal(f"has format version {version}, from a newer jaxmonkey: upgrade to read it")
        needed = {"search", "probes", "host_sources", *(("method_sources", "survey") if version > 1 else ())}
        if kind != FORMAT or not needed <= header.keys():
            raise self._refusal("is damaged, or is not a checkpoint")
        return header, arrays

    def _method_source(self, trusting: bool = False) -> str:
        """The library's own methods are known by their settings, so that they may gain fields."""
        fields: list[Any] = []
        identity.settings(self._request.method, fields.append)
        whole = Fingerprint(self._request.method, trusting)
        return Fingerprint((fields, [part for part in whole.own if isinstance(part, type)]), trusting).digest

    def _host_source(self, trusting: bool = False) -> Fingerprint:
        return Fingerprint(self._request.host_code(self._args), trusting)

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"The checkpoint {str(self.path)!r} {reason}. It is left as it is: "
            "repeat the call that wrote it, or give another path."
        )


def _same_settings(saved: Any, current: Any) -> bool:
    """Whether they agree. A field that one of them lacks must be unset in the other."""
    if isinstance(saved, dict) and isinstance(current, dict):
        return all(_same_settings(saved.get(name), current.get(name)) for name in saved | current)
    if isinstance(saved, list) and isinstance(current, list):
        return len(saved) == len(current) and all(map(_same_settings, saved, current))
    return saved == current
