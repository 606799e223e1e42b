"""An elimination order by approximate minimum mean fill (Rothberg and Eisenstat, 1998).

Eliminating a vertex joins its neighbours into a clique. The graph never stores the new links: it
keeps the clique as a list of members, and each vertex as a list of its cliques followed by the
neighbours that no clique covers. Vertices with the same list are twins, and merge into one whose
``weight`` counts them. Degrees are the upper bounds of Amestoy, Davis and Duff (1996).

Every choice rests on integers and on correctly rounded operations, so the order is the same on
every platform.
"""

import numpy as np

from libc.math cimport sqrt
from libc.stdint cimport int64_t
from libc.stdlib cimport calloc, free, malloc
from libc.string cimport memcpy

cdef enum:
    NONE = -1


cdef struct Vertex:
    int* listed  # its cliques, then its uncovered neighbours
    int cliques
    int length
    int degree
    int score
    int before  # the doubly linked queue of the vertices with that score
    int after


cdef struct Clique:
    int* members  # NULL once a later clique has absorbed it
    int length
    int weight
    int outside  # the weight of its members that are not in the clique of step `counted`
    int counted


cdef class Elimination:
    """The graph as it stands, and the order so far."""

    cdef int n, done, steps, lowest, top_score
    cdef int64_t stamp
    cdef Vertex* vertices
    cdef Clique* cliques
    # A weight is zero once its vertex is gone, and negated while it is in the newest clique.
    cdef int[::1] weight, lists, queue, members, next_twin, last_twin, order, first
    cdef int[::1] bucket, next_in_bucket
    cdef unsigned int[::1] checksum
    cdef int64_t[::1] seen

    def __init__(self, const int64_t[::1] indptr, const int[::1] indices):
        cdef int i, n = indptr.shape[0] - 1
        self.n, self.top_score = n, min(4 * <int64_t>n, 1 << 24)
        self.vertices = <Vertex*>calloc(n + 1, sizeof(Vertex))
        self.cliques = <Clique*>calloc(n + 1, sizeof(Clique))
        if self.vertices == NULL or self.cliques == NULL:
            raise MemoryError
        self.lists = np.append(indices, np.intc(0))
        self.weight, self.last_twin = np.ones(n, np.intc), np.arange(n, dtype=np.intc)
        self.next_twin, self.bucket = np.full((2, 2 * n + 2), NONE, np.intc)
        self.queue = np.full(self.top_score + 1, NONE, np.intc)
        self.members, self.next_in_bucket = np.empty((2, n), np.intc)
        self.order, self.first = np.empty(n, np.intc), np.zeros(n + 1, np.intc)
        self.checksum, self.seen = np.empty(n, np.uintc), np.zeros(2 * n, np.int64)
        for i in range(n - 1, -1, -1):
            self.vertices[i].listed = &self.lists[indptr[i]]
            self.vertices[i].length = self.vertices[i].degree = indptr[i + 1] - indptr[i]
            self.enqueue(i, 0)

    def __dealloc__(self):
        cdef int step
        if self.cliques != NULL:
            for step in range(self.steps):
                free(self.cliques[step].members)
        free(self.cliques)
        free(self.vertices)

    cdef inline void enqueue(self, int i, double joined) noexcept nogil:
        """Queue a vertex by the links it would add, given the weight of neighbours now joined.

        Those count for nine tenths: in full, one clique would creep across the map a vertex at a
        time. The root of the fill keeps the scores on the scale of the degrees.
        """
        cdef Vertex* v = self.vertices + i
        cdef double fill = (10.0 * v.degree - 9 * joined) * (10.0 * v.degree + 9 * joined)
        v.score = <int>min(0.4 * sqrt(fill / sqrt(self.weight[i])), self.top_score)
        v.before, v.after = NONE, self.queue[v.score]
        if v.after != NONE:
            self.vertices[v.after].before = i
        self.queue[v.score] = i
        self.lowest = min(self.lowest, v.score)

    cdef inline void dequeue(self, int i) noexcept nogil:
        cdef Vertex* v = self.vertices + i
        if v.before == NONE:
            self.queue[v.score] = v.after
        else:
            self.vertices[v.before].after = v.after
        if v.after != NONE:
            self.vertices[v.after].before = v.before

    cdef inline void emit(self, int i) noexcept nogil:
        """Put a vertex and its twins next in the order."""
        self.weight[i] = 0
        while i != NONE:
            self.order[self.done] = i
            self.done += 1
            i = self.next_twin[i]

    cdef inline int collect(self, const int* candidates, int size, int count) noexcept nogil:
        """Add to the ``count`` members of the new clique those that it lacks."""
        cdef int p, i
        cdef int* weight = &self.weight[0]
        for p in range(size):
            i = candidates[p]
            if weight[i] > 0:
                weight[i] = -weight[i]
                self.members[count] = i
                count += 1
        return count

    cdef inline void absorb(self, Clique* clique) noexcept nogil:
        free(clique.members)
        clique.members, clique.outside, clique.counted = NULL, 0, self.steps

    cdef inline int join_neighbours(self, int pivot) noexcept nogil:
        """List the pivot's neighbours in ``members``, and return their number."""
        cdef Vertex* v = self.vertices + pivot
        cdef Clique* clique
        cdef int p, count = 0
        for p in range(v.cliques):
            clique = self.cliques + v.listed[p]
            count = self.collect(clique.members, clique.length, count)
            self.absorb(clique)
        return self.collect(v.listed + v.cliques, v.length - v.cliques, count)

    cdef inline void count_outside(self, int i) noexcept nogil:
        """Take a member of the new clique off the outside weight of its other cliques."""
        cdef Vertex* v = self.vertices + i
        cdef Clique* clique
        cdef int p, weight = -self.weight[i], step = self.steps
        for p in range(v.cliques):
            clique = self.cliques + v.listed[p]
            clique.outside = (clique.outside if clique.counted == step else clique.weight) - weight
            clique.counted = step

    cdef inline bint prune(self, int i) noexcept nogil:
        """Drop what the new clique covers from a member's list; False if that is everything."""
        cdef Vertex* v = self.vertices + i
        cdef Clique* clique
        cdef int* listed = v.listed
        cdef const int* weight = &self.weight[0]
        cdef int p, j, cliques, alive, kept = 0
        cdef int64_t outside = 0
        cdef unsigned int checksum = 0
        for p in range(v.cliques):
            j = listed[p]
            clique = self.cliques + j
            if clique.outside > 0:
                outside += clique.outside
                checksum += j
                listed[kept] = j
                kept += 1
            elif clique.members != NULL:
                self.absorb(clique)
        cliques = kept
        # Whether a neighbour stays is a coin toss to the processor, so this loop has no branch.
        for p in range(v.cliques, v.length):
            j = listed[p]
            alive = -(weight[j] > 0)
            outside += weight[j] & alive
            checksum += j & alive
            listed[kept] = j
            kept -= alive
        if kept == 0:
            return False
        # The pivot, or a clique of the pivot's, has left the list, so the new clique has room.
        listed[kept] = listed[cliques]
        listed[cliques] = self.steps - 1
        v.cliques, v.length, v.degree = cliques + 1, kept + 1, min(outside, v.degree)
        self.checksum[i] = checksum
        return True

    cdef inline bint are_twins(self, int i, int j) noexcept nogil:
        cdef Vertex* a = self.vertices + i
        cdef Vertex* b = self.vertices + j
        cdef int p
        if self.checksum[i] != self.checksum[j] or a.length != b.length or a.cliques != b.cliques:
            return False
        self.stamp += 1
        for p in range(a.length):
            self.seen[2 * <int64_t>a.listed[p] + (p < a.cliques)] = self.stamp
        for p in range(a.length):
            if self.seen[2 * <int64_t>b.listed[p] + (p < a.cliques)] != self.stamp:
                return False
        return True

    cdef inline int merge_twins(self, int count) noexcept nogil:
        """Merge the new clique's twins, found by hashing; return the number of members left."""
        cdef int p, i, twin, kept = 0
        cdef unsigned int mask = 1
        while mask < <unsigned int>count:
            mask = 2 * mask + 1
        for p in range(count):
            i = self.members[p]
            twin = self.bucket[self.checksum[i] & mask]
            while twin != NONE and not self.are_twins(i, twin):
                twin = self.next_in_bucket[twin]
            if twin == NONE:
                self.next_in_bucket[i] = self.bucket[self.checksum[i] & mask]
                self.bucket[self.checksum[i] & mask] = self.members[kept] = i
                kept += 1
            else:
                self.weight[twin] += self.weight[i]
                self.weight[i] = 0
                self.next_twin[self.last_twin[twin]] = i
                self.last_twin[twin] = self.last_twin[i]
        for p in range(kept):
            self.bucket[self.checksum[self.members[p]] & mask] = NONE
        return kept

    cdef bint eliminate(self, int pivot) noexcept nogil:
        """Take one step; False if memory runs out."""
        cdef Clique* clique = self.cliques + self.steps
        cdef int p, i, joined, count, kept = 0
        self.steps += 1
        self.dequeue(pivot)
        self.emit(pivot)
        count = self.join_neighbours(pivot)
        for p in range(count):
            self.dequeue(self.members[p])
            self.count_outside(self.members[p])
        for p in range(count):
            i = self.members[p]
            if self.prune(i):
                clique.weight -= self.weight[i]
                self.members[kept] = i
                kept += 1
            else:
                self.emit(i)
        self.first[self.steps] = self.done
        clique.length = self.merge_twins(kept)
        clique.members = <int*>malloc((clique.length + 1) * sizeof(int))
        if clique.members == NULL:
            return False
        memcpy(clique.members, &self.members[0], clique.length * sizeof(int))
        for p in range(clique.length):
            i = clique.members[p]
            self.weight[i] = -self.weight[i]
            joined = clique.weight - self.weight[i]
            self.vertices[i].degree = min(
                <int64_t>self.vertices[i].degree + joined, self.n - self.done - self.weight[i]
            )
            self.enqueue(i, joined)
        return True


def minimum_fill(const int64_t[::1] indptr, const int[::1] indices):
    """Order a symmetric graph that has no loops and no repeated links.

    Returns the order, and where each run of vertices that were eliminated together starts in it.
    """
    cdef Elimination graph = Elimination(indptr, indices)
    cdef bint going = True
    with nogil:
        while going and graph.done < graph.n:
            while graph.queue[graph.lowest] == NONE:
                graph.lowest += 1
            going = graph.eliminate(graph.queue[graph.lowest])
    if not going:
        raise MemoryError
    return np.asarray(graph.order), np.asarray(graph.first[:graph.steps + 1])
