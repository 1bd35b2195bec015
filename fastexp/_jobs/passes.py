"""A pass over the whole input. Each part's tally is kept, so that a rerun or another shard can use it."""

import json
import threading
import zlib
from collections.abc import Iterator
from functools import partial

import numpy as np

from fastexp._atomic import publishing
from fastexp._fitting.survey.protocol import Pass, Tally, combined
from fastexp._jobs.fingerprint import digest
from fastexp._jobs.job import Job
from fastexp._jobs.progress import Advance
from fastexp._jobs.workers import Cluster, Threads


def tally_parts(job: Job, this: Pass, parts: list[int], by: Threads | Cluster, advance: Advance) -> Tally:
    path, lock = partial(job.sums.folder.sum, job.sums.fingerprint, digest(this.key)), threading.Lock()
    whole: Tally = {}

    def include(tally: Tally) -> None:
        with lock:
            whole.update(combined([whole, tally]))

    def missing() -> Iterator[int]:
        for part in parts:  # Each is looked for as late as possible, since other shards are at work too.
            try:
                kept = json.loads(zlib.decompress(path(part).read_bytes()))
            except (OSError, zlib.error):
                yield part
            else:
                include({name: np.array(*typed) for name, typed in kept.items()})
                advance(job.plan.curves_in([part]))

    def keep(part: int, tally: Tally) -> None:
        include(tally)
        if job.sums.are_kept and tally:
            text = json.dumps({name: (values.tolist(), values.dtype.str) for name, values in tally.items()})
            with publishing(path(part), synced=False) as draft:
                draft.write_bytes(zlib.compress(text.encode(), 1))  # for its checksum

    by.sum(job, missing(), this, keep, advance)
    job.check_inputs()
    return whole
