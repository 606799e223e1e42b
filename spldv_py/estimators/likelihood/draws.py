"""Run draws through the GHK kernel in blocks, on threads, and add up what they say."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from queue import SimpleQueue

import numpy as np

from spldv_py._kernels.ghk import PAIRS_PER_BLOCK, SUMS_HEAD, Recursion
from spldv_py.arrays import Floats
from spldv_py.runtime.lazy import cached_property
from spldv_py.runtime.memory import available_memory, require_memory
from spldv_py.runtime.progress import tick
from spldv_py.runtime.threads import thread_map, using_threads, worker_count

BLOCK = 2 * PAIRS_PER_BLOCK

# Blocks are summed in batches: the tasks for threads, and the replicates that measure noise.
# Their bounds depend on the problem alone, so results do not depend on the number of threads.
_BATCHES = 16
_MOST_BATCHES = 128
_UNIT_BLOCKS_PER_BATCH = 300_000
_UNIT_BLOCKS_PER_CALL = 8192
_UNIT_BLOCKS_PER_THREAD = 3000
_WORK_LAYERS = 7
_NEGLIGIBLE_SHARE = 0.01


def uniform_blocks(
    seed: np.random.SeedSequence, n: int, start: int, stop: int
) -> Iterator[tuple[Floats, int]]:
    """Yield the uniforms of draws ``start`` to ``stop`` in pieces, each with its count of pairs.

    A block's uniforms depend only on the seed and on its number.
    """
    bits = np.random.PCG64(seed).advance(start // 2 * n)
    rng, piece = np.random.Generator(bits), BLOCK * max(_UNIT_BLOCKS_PER_CALL // n, 1)
    for first in range(start, stop, piece):
        draws = min(piece, stop - first)
        yield rng.random((-(-draws // BLOCK), n, PAIRS_PER_BLOCK)), draws // 2


def workspace(recursion: Recursion) -> Floats:
    """Allocate the kernel's work arrays, aligned so that no vector straddles two cache lines."""
    size = _WORK_LAYERS * recursion.layout.largest * BLOCK
    padded = np.empty(size + 8)
    skip = -padded.ctypes.data % 64 // 8
    return padded[skip : skip + size].reshape(_WORK_LAYERS, -1, BLOCK)


@dataclass(frozen=True, eq=False)
class WeightSums:
    """Sums over ``draws`` draws, by batch and by independent group of units."""

    sums: Floats
    draws: int
    negligible: int = 0
    """So many groups hold too few of the units to move an estimate, however poor their draws."""

    @cached_property
    def _common(self) -> tuple[Floats, Floats, Floats, Floats]:
        """Each group's log total weight; then shares of it: weights, squares and gradients."""
        tops = self.sums[:, :, 0]
        scale = np.exp(tops - tops.max(axis=0))
        total = (scale * self.sums[:, :, 1]).sum(axis=0)
        share = (scale / total)[:, :, None]
        squares = (share**2 * self.sums[:, :, 2:SUMS_HEAD]).sum(axis=0)
        weights, gradients = share * self.sums[:, :, 1:2], share * self.sums[:, :, SUMS_HEAD:]
        return np.log(total) + tops.max(axis=0), weights, squares, gradients

    @property
    def log_mean(self) -> float:
        """The log of the mean weight, with each group averaged on its own."""
        return float((self._common[0] - np.log(self.draws)).sum())

    @property
    def error(self) -> float:
        """The standard error of `log_mean`, from the spread of the antithetic pairs."""
        pairs = self.draws // 2
        spread = np.maximum(pairs * self._common[2][:, 1] - 1, 0).sum()
        return float(np.sqrt(spread / (pairs - 1))) if pairs > 1 else np.inf

    @property
    def effective(self) -> float:
        """The effective number of draws, in the worst group that matters."""
        return float(1 / np.sort(self._common[2][:, 0])[-1 - self.negligible])

    @property
    def gradient(self) -> Floats:
        """The gradient of `log_mean`."""
        return self._common[3].sum(axis=(0, 1))

    @property
    def gradient_errors(self) -> Floats:
        """One row per batch, whose cross product estimates the covariance of `gradient`."""
        _, weights, _, gradients = self._common
        errors = (gradients - weights * gradients.sum(axis=0)).sum(axis=1)
        return errors * np.sqrt(len(errors) / max(len(errors) - 1, 1))


def weigh(
    recursion: Recursion,
    seed: np.random.SeedSequence,
    draws: int,
    earlier: WeightSums | None = None,
) -> WeightSums:
    """Simulate ``draws`` draws, an even number; ``earlier`` holds whole blocks already done."""
    n, parameters = recursion.shape
    edges = _batch_edges(n, earlier.draws if earlier else 0, draws)
    threads = _threads(recursion, edges)
    spare: SimpleQueue[Floats] = SimpleQueue()
    for _ in range(threads):
        spare.put(workspace(recursion))

    def batch(span: tuple[int, int]) -> Floats:
        sums, work = np.zeros((recursion.layout.groups, SUMS_HEAD + parameters)), spare.get()
        sums[:, 0] = -np.inf
        try:
            for uniforms, pairs in uniform_blocks(seed, n, *span):
                recursion.weigh(uniforms, pairs, work, sums)
        finally:
            spare.put(work)
        return sums

    with using_threads(threads):
        sums = np.stack(thread_map(batch, pairwise(edges)))
    tick()
    negligible = int(_NEGLIGIBLE_SHARE * n / recursion.layout.largest)
    return WeightSums(np.concatenate([earlier.sums, sums]) if earlier else sums, draws, negligible)


def _batch_edges(n: int, start: int, stop: int) -> list[int]:
    blocks = -(-(stop - start) // BLOCK)
    batches = min(blocks, max(n * blocks // _UNIT_BLOCKS_PER_BATCH, _BATCHES), _MOST_BATCHES)
    return [min(start + BLOCK * (blocks * i // batches), stop) for i in range(batches + 1)]


def _threads(recursion: Recursion, edges: list[int]) -> int:
    """Use no more threads than have work to do, and room for their arrays."""
    n = recursion.shape[0]
    each = 8.0 * BLOCK * (_WORK_LAYERS * recursion.layout.largest + n)
    require_memory(
        each, "The simulated likelihood", 'Use likelihood="corrected", which draws nothing.'
    )
    busy = n * (edges[-1] - edges[0]) // (BLOCK * _UNIT_BLOCKS_PER_THREAD)
    threads = min(worker_count(), len(edges) - 1, busy)
    if threads * each > 1e9:
        threads = int(min(threads, available_memory() / (2 * each)))
    return max(threads, 1)
