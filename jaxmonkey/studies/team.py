"""A study shared among the processes of `jax.distributed`. They exchange results through its folder alone."""

import json
import time
from collections.abc import Iterator, Sequence

import jax

from jaxmonkey.objective.identity import digest
from jaxmonkey.reports.files import write_text
from jaxmonkey.studies.schedule import Job
from jaxmonkey.studies.store import Store

POLL_SECONDS, PATIENCE_SECONDS = 0.2, 600


class Team:
    """Deals whole cells to the processes, so each is computed exactly as one process would compute it.

    Each process keeps a note in the folder. It shows that the folder and the study are the same for all,
    and lists the cells that failed there, which nobody should wait for.
    """

    def __init__(self, jobs: Sequence[Job], store: Store | None) -> None:
        self.size, self.rank, self._store = jax.process_count(), jax.process_index(), store
        by_cost = sorted(jobs, key=lambda job: -job.cell.problem.dim * job.cell.runs)
        keys = list(dict.fromkeys(job.identity.key for job in by_cost))
        self._owners = {key: turn % self.size for turn, key in enumerate(keys)}
        self._name, self._failed = digest([*keys, self.size]), list[str]()
        if self.size > 1 and store is None:
            raise ValueError("Under jax.distributed, out is needed: a folder that all the processes share.")
        self._write_note()

    def owns(self, job: Job) -> bool:
        return self._owners[job.identity.key] == self.rank

    def give_up(self, job: Job) -> None:
        if self.owns(job):
            self._failed.append(job.identity.key)
            self._write_note()

    def awaited(self, jobs: Sequence[Job]) -> Iterator[Job]:
        """Yield each of the others' jobs once it is saved, or has failed there and is to be tried here."""
        began = time.monotonic()
        for job in jobs:
            assert self._store is not None
            key = job.identity.key
            while not self._store.path(key).exists():
                note = self._store.folder / self._note(self._owners[key])
                if note.exists() and key in json.loads(note.read_bytes()):
                    break
                if not note.exists() and time.monotonic() - began > PATIENCE_SECONDS:
                    raise TimeoutError(
                        f"Process {self._owners[key]} has not joined this study in {self._store.folder}. "
                        "Give every process the same study, the same libraries and one shared folder."
                    )
                time.sleep(POLL_SECONDS)
            yield job

    def _note(self, rank: int) -> str:
        return f"processes/{self._name}-{rank}.json"

    def _write_note(self) -> None:
        if self.size > 1 and self._store is not None:
            path = self._store.folder / self._note(self.rank)
            path.parent.mkdir(exist_ok=True)
            write_text(path, json.dumps(self._failed))
