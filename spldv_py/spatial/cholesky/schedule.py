"""Share a pass over the tree of supernodes among threads.

The tree is cut into tasks once, by its shape alone. A task starts as soon as those it needs are
done, and a supernode too large for one thread is a task whose stages have several parts.
"""

import heapq
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from spldv_py._kernels import symbolic
from spldv_py._kernels.cholesky import TreePass
from spldv_py.arrays import Floats, Ints
from spldv_py.runtime.progress import tick
from spldv_py.runtime.threads import thread_map, worker_count

# Work is counted in floating-point operations. A task must be long enough to pay for handing it
# to a thread, and short enough for Ctrl-C to be felt.
_SHORTEST_TASK = 1e7
_LONGEST_TASK = 2e9
_TASKS_WANTED = 32
_SHORTEST_SHARED = 1e8

Step = Callable[[], None]


@dataclass(frozen=True, eq=False)
class TaskGraph:
    """Tasks of supernodes, from the leaves up.

    ``below[t]`` and ``above[t]`` are the tasks that hold the children and the parents of task t's
    supernodes. Those in ``shared`` are one large supernode each.
    """

    tasks: list[Ints]
    below: list[list[int]]
    above: list[list[int]]
    shared: frozenset[int] = frozenset()

    def run(self, tree_pass: TreePass) -> None:
        """Do the pass on the allowed threads."""
        if len(self.tasks) == 1 and not self.shared:
            tree_pass.run(self.tasks[0])
            return
        threads = worker_count() if self.shared else min(worker_count(), len(self.tasks) // 2)
        if threads > 1 or self.shared:
            thread_map(_TaskQueue.serve, [_TaskQueue(self, tree_pass)] * threads)
            return
        # One thread does best in the tree's own order, which keeps each child in the cache.
        nodes = np.arange(sum(map(len, self.tasks)), dtype=np.intc)
        stretches = np.array_split(nodes, len(self.tasks) // 4 + 1)
        for stretch in reversed(stretches) if tree_pass.downward else stretches:
            tree_pass.run(stretch)
            tick(0)


def plan(parent: Ints, work: Floats) -> TaskGraph:
    """Cut a tree into tasks, given each supernode's work."""
    if work.sum() < 4 * _SHORTEST_TASK:
        return TaskGraph([np.arange(len(work), dtype=np.intc)], [[]], [[]])
    grain = float(np.clip(work.sum() / _TASKS_WANTED, _SHORTEST_TASK, _LONGEST_TASK))
    large = work > max(grain, _SHORTEST_SHARED)
    wave, root = symbolic.plan_waves(parent, work, grain)
    # Neighbouring pieces of one wave make a task, which ends once it has a grain of work.
    nodes = np.lexsort((root, wave)).astype(np.intc)
    starts = np.flatnonzero(np.diff(root[nodes], prepend=-1))
    heads, loads = nodes[starts], np.add.reduceat(work[nodes], starts)
    grains = (np.cumsum(loads) - loads / 2) // grain
    cuts = (np.diff(grains) > 0) | (np.diff(wave[heads]) > 0) | large[heads[1:]] | large[heads[:-1]]
    tasks: list[Ints] = list(np.split(nodes, starts[1:][cuts]))

    count, task_of = len(tasks), np.empty(len(work), np.int64)
    task_of[nodes] = np.repeat(np.arange(count), [len(task) for task in tasks])
    tops = root[heads][parent[root[heads]] >= 0]
    below: list[list[int]] = [[] for _ in tasks]
    above: list[list[int]] = [[] for _ in tasks]
    for link in np.unique(task_of[tops] * count + task_of[parent[tops]]).tolist():
        below[link % count].append(link // count)
        above[link // count].append(link % count)
    return TaskGraph(tasks, below, above, frozenset(task_of[large].tolist()))


class _TaskQueue:
    """The steps that can start now, and what the others wait for."""

    def __init__(self, schedule: TaskGraph, tree_pass: TreePass) -> None:
        self._schedule, self._pass = schedule, tree_pass
        needs, self._frees = schedule.below, schedule.above
        if tree_pass.downward:
            needs, self._frees = self._frees, needs
        self._blocked_by = [len(tasks) for tasks in needs]
        self._stages = [self._stages_of(task) for task in range(len(needs))]
        self._open_steps = [0] * len(needs)
        self._unfinished = len(needs)
        self._ready: list[tuple[int, int, Step]] = []
        self._changed = threading.Condition()
        for task in range(len(needs)):
            if not needs[task]:
                self._advance(task)

    def serve(self) -> None:
        """Take steps until the pass is over; an error or Ctrl-C ends it for every thread."""
        try:
            while taken := self._take():
                task, step = taken
                step()
                with self._changed:
                    self._open_steps[task] -= 1
                    if not self._open_steps[task]:
                        self._advance(task)
                tick(0)
        finally:
            self._close()

    def _close(self) -> None:
        """Let no further step start."""
        with self._changed:
            self._unfinished = 0
            self._changed.notify_all()

    def _take(self) -> tuple[int, Step] | None:
        with self._changed:
            while self._unfinished > 0 and not self._ready:
                self._changed.wait()
            if self._unfinished <= 0:
                return None
            negated, _, step = heapq.heappop(self._ready)
            if self._ready:
                self._changed.notify()
            return -negated, step

    def _advance(self, task: int) -> None:
        """Offer a task's next stage or, after its last, the tasks that waited for it."""
        if steps := next(self._stages[task], None):
            self._open_steps[task] = len(steps)
            # Tasks near the root go first: they hold up the most work, and the most memory.
            for part, step in enumerate(steps):
                heapq.heappush(self._ready, (-task, part, step))
            return
        self._unfinished -= 1
        if not self._unfinished:
            self._close()
        for waiting in self._frees[task]:
            self._blocked_by[waiting] -= 1
            if not self._blocked_by[waiting]:
                self._advance(waiting)

    def _stages_of(self, task: int) -> Iterator[list[Step]]:
        nodes = self._schedule.tasks[task]
        if task not in self._schedule.shared:
            yield [partial(self._pass.run, nodes)]
            return
        node = int(nodes[0])
        for stage, parts in enumerate(self._pass.plan(node)):
            if parts:
                yield [partial(self._pass.run_part, node, stage, part) for part in range(parts)]
