"""The tree of supernodes, cut into jobs that threads take up as they become ready.

A job is one supernode of the trunk, or a bundle of whole branches that hang from the same place.
The cuts do not depend on the number of cores, and so neither do the results.
"""

from collections.abc import Callable
from graphlib import TopologicalSorter
from threading import Condition

import numpy as np

from ..._threads import spread
from ..._types import Ints
from .symbolic import Supernodes

_SHARE = 1 / 32  # of all the work, in the largest branch
_LEAST_FLOPS = 2e7  # A smaller job is not worth handing to a thread.
_FLOPS_PER_NUMBER = 100  # The time to store a number of the factor, as so many operations.


class Branches:
    def __init__(self, nodes: Supernodes) -> None:
        sizes = np.diff(nodes.value_start)
        own = sizes * (np.diff(nodes.first) + np.diff(nodes.row_start) + float(_FLOPS_PER_NUMBER))
        self._flops = float(own.sum())
        limit = max(_SHARE * self._flops, _LEAST_FLOPS)
        parents, work = nodes.parent.tolist(), [*own.tolist(), 0.0]
        for s, parent in enumerate(parents):
            work[parent] += work[s]
        self.in_trunk = np.array(work[:-1]) > limit
        members: list[list[int]] = []
        self._above: list[int] = []
        job_of = [-1] * len(work)
        bundles: dict[int, tuple[int, float]] = {}  # by parent: the open job, and its work so far
        for s, parent in reversed(list(enumerate(parents))):
            if work[s] > limit:
                job = len(members)
            elif parent >= 0 and work[parent] <= limit:
                job = job_of[parent]
            else:
                job, load = bundles.get(parent, (-1, 0.0))
                if job < 0 or load > limit:
                    job, load = len(members), 0.0
                bundles[parent] = job, load + work[s]
            if job == len(members):
                members.append([])
                self._above.append(job_of[parent])
            members[job].append(s)
            job_of[s] = job
        self._members = [np.array(job[::-1], np.int64) for job in members]

    def walk(self, task: Callable[[Ints], None], upward: bool) -> None:
        """Call `task` on the ascending supernodes of each job: children first, or parents first."""
        sorter = TopologicalSorter(dict.fromkeys(range(len(self._members)), ()))
        for job, above in enumerate(self._above):
            if above >= 0:
                sorter.add(*((above, job) if upward else (job, above)))
        sorter.prepare()
        ready, changed = list(sorter.get_ready()), Condition()
        over = False

        def work(first: int, last: int) -> None:
            nonlocal over
            try:
                while True:
                    with changed:
                        changed.wait_for(lambda: ready or over or not sorter.is_active())
                        if over or not ready:
                            return
                        job = min(ready) if upward else ready[0]
                        ready.remove(job)
                    task(self._members[job])
                    with changed:
                        sorter.done(job)
                        ready.extend(sorter.get_ready())
                        changed.notify_all()
            finally:  # After an error, too, no thread may be left waiting.
                with changed:
                    over = True
                    changed.notify_all()

        spread(work, len(self._members), self._flops)
