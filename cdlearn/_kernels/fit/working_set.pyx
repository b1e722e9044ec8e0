"""The few blocks on which a subproblem is solved: the support, and those nearest to joining it."""

from libc.stdlib cimport qsort
from libc.string cimport memcpy, memset

from ..costs cimport LOOKAHEAD, SATURATED, TALL
from ..linalg.selection cimport kth_largest
from ..memory cimport allocate, release
from ..penalties.penalty cimport block_size, block_start
from ..work cimport spend
from .workspace cimport fixed, growing

# A set is full if this share of it is non-zero.
cdef double FULL = 0.95


cdef enum:
    # The states of a block. It is CHOSEN only while the next set is being made.
    OUTSIDE, MEMBER, CHOSEN
    # What sorting a coordinate and making room for it cost, as entries read.
    ADDING = 200
    # A dense set may take in all the blocks at once, if they are fewer than so many smallest sets.
    MOST_GROWTH = 16


cdef struct Ranked:
    double norm
    Py_ssize_t block


cdef int _by_falling_norm(const void* first, const void* second) noexcept nogil:
    cdef const Ranked* a = <const Ranked*>first
    cdef const Ranked* b = <const Ranked*>second
    if a.norm != b.norm:
        return 1 if a.norm < b.norm else -1
    return (a.block > b.block) - (a.block < b.block)


cdef bint _takes_all(WorkingSet chosen) noexcept nogil:
    """Whether the remaining columns of tall data cost less than the passes that adding them would.

    Sparse ones that are no candidates are mostly short. Dense ones are likely to join if they are
    uncorrelated, and most are still wanted after a first round.
    """
    cdef Py_ssize_t n_blocks = chosen.problem.optimality.n_blocks
    cdef bint is_most_wanted = n_blocks < 2 * (chosen.problem.optimality.n_active
                                               + chosen.problem.optimality.n_violating)
    if chosen.problem.design.has_matrix_products:
        if chosen.n_blocks == 0:
            # Orthogonal columns cannot promise more than the whole loss (Bessel's inequality).
            chosen.seems_uncorrelated = is_most_wanted and (
                chosen.problem.optimality.movement < 4 * chosen.problem.predictor.value)
            return False
        return (chosen.seems_uncorrelated and is_most_wanted and chosen.problem.loss.is_quadratic
                and chosen.problem.penalty.is_convex and n_blocks < MOST_GROWTH * chosen.smallest
                and 2 * chosen.problem.design.size < chosen.problem.design.n_rows)
    return (chosen.problem.design.has_rare_features and not chosen.problem.loss.is_quadratic
            and chosen.problem.loss.is_diagonal and n_blocks <= chosen.smallest
            and chosen.problem.design.n_rows > chosen.problem.design.size * TALL
            and 2 * max(chosen.problem.optimality.n_candidates, chosen.n_blocks) > n_blocks)


cdef class WorkingSet:
    """It holds at least `smallest` blocks, if so many are candidates, and otherwise `growth` times
    the support. With `may_sort`, the longest columns are swept first.
    """

    def __init__(self, CompiledProblem problem, Py_ssize_t smallest, double growth, bint may_sort):
        self.problem, self.may_sort = problem, may_sort
        self.smallest, self.growth = smallest, growth
        fixed(problem.workspace, &self.states, problem.optimality.n_blocks // 8 + 1)
        memset(self.states, OUTSIDE, problem.optimality.n_blocks)
        growing(problem.workspace, &self.blocks)
        growing(problem.workspace, &self.offsets)
        growing(problem.workspace, &self.coordinates)
        growing(problem.workspace, &self.origins)
        self.offsets[0] = 0

    cdef int add(self, Py_ssize_t g) except -1 nogil:
        cdef Py_ssize_t j, size = block_size(self.problem.penalty, g)
        self.problem.workspace.reserve(self.size + size + 1)
        for j in range(size):
            self.coordinates[self.size + j] = block_start(self.problem.penalty, g) + j
        self.blocks[self.n_blocks], self.states[g] = g, MEMBER
        self.n_blocks, self.size = self.n_blocks + 1, self.size + size
        self.offsets[self.n_blocks] = self.size
        return spend(&self.problem.workspace.spent, size * <Py_ssize_t>ADDING)

    cdef bint will_do(self) noexcept nogil:
        """Whether it holds every block that is non-zero or violates optimality."""
        cdef Py_ssize_t k
        for k in range(self.problem.optimality.n_candidates):
            if self.problem.optimality.scores[k] > 0 and (
                    self.states[self.problem.optimality.candidates[k]] == OUTSIDE):
                return False
        return True

    cdef Py_ssize_t shortlist(self, double lookahead) except -1 nogil:
        """Bring the best of the latest certificate's candidates to their front, and count them."""
        cdef Py_ssize_t k, count = 0, n_candidates = self.problem.optimality.n_candidates
        cdef Py_ssize_t n_active = self.problem.optimality.n_active
        cdef Py_ssize_t n_violating = self.problem.optimality.n_violating
        cdef Py_ssize_t* candidates = &self.problem.optimality.candidates[0]
        cdef const double* scores = &self.problem.optimality.scores[0]
        # A set that the support nearly filled grows up to twice as fast. Were that a jump, one just
        # past the threshold could pay for a Gram matrix four times as large as it needs.
        cdef double excess = n_active / max(<double>self.n_chosen, 1) - SATURATED
        cdef double growth = self.growth * (1 + min(max(2 * excess / (1 - SATURATED), 0), 1))
        # A ridge term spreads the fit, so a set that is quite full is then far too small.
        if n_active > FULL * self.n_chosen and self.problem.optimality.scales[0] == 1 and (
                self.problem.loss.is_quadratic and self.problem.has_gap()):
            growth *= 2
        cdef Py_ssize_t size = max(self.smallest, <Py_ssize_t>(growth * n_active), n_active + 1)
        size = min(size, n_active + 2 * n_violating + 10 + <Py_ssize_t>(lookahead * n_active))
        self.is_complete = size >= n_active + n_violating
        if _takes_all(self):
            self.problem.optimality.reserve(self.problem.optimality.n_blocks)
            candidates = &self.problem.optimality.candidates[0]
            for k in range(self.problem.optimality.n_blocks):
                candidates[count] = k
                count += self.problem.block_norms[k] > 0
            self.is_complete = True
            return count
        if size >= n_candidates:
            return n_candidates
        self.problem.reserve(n_candidates)
        memcpy(self.problem.values, scores, n_candidates * sizeof(double))
        cdef double least = kth_largest(self.problem.values, n_candidates, size - 1)
        # Of the blocks that tie at the least score, only as many as there is room for.
        cdef Py_ssize_t n_ties = size
        for k in range(n_candidates):
            n_ties -= scores[k] > least
        for k in range(n_candidates):
            if scores[k] > least or (scores[k] == least and n_ties > 0):
                n_ties -= scores[k] == least
                candidates[count] = candidates[k]
                count += 1
        return count

    cdef int choose(self, bint keeps_order, bint is_on_path) except -1 nogil:
        """Follow the latest certificate. With `keeps_order`, newcomers go after the members.

        A Gram matrix grows most cheaply in large steps. So on a path the set stays as it is for as
        long as it will do, and then takes in more than it needs.
        """
        cdef Py_ssize_t k, i, g, first, last, size = 0, n_new = 0, n_old = self.n_blocks
        if keeps_order and is_on_path and self.will_do():
            self.n_kept, self.is_complete = self.size, True
            for i in range(self.size):
                self.origins[i] = i
            return 0
        self.n_chosen = self.shortlist(LOOKAHEAD if keeps_order and is_on_path else 0)
        cdef const Py_ssize_t* chosen = &self.problem.optimality.candidates[0]
        for k in range(self.n_chosen):
            g = chosen[k]
            size += block_size(self.problem.penalty, g)
            n_new += 0 if self.states[g] == MEMBER else block_size(self.problem.penalty, g)
            self.states[g] = CHOSEN
        # Idle blocks stay, with their rows of the Gram matrix, until the set is far too large.
        cdef bint keeps_idle = self.size + n_new <= min(self.growth * size + 16,
                                                        self.problem.workspace.gram_capacity)
        # All at once, since each lengthening copies every array.
        self.problem.workspace.reserve(size + 1)
        self.n_blocks = self.size = last = 0
        for k in range(n_old):
            g, first, last = self.blocks[k], last, self.offsets[k + 1]
            if keeps_order and (keeps_idle or self.states[g] == CHOSEN):
                for i in range(first, last):
                    self.origins[self.size + i - first] = i
                self.add(g)
            else:
                self.states[g] = OUTSIDE
        self.n_kept = self.size
        if self.may_sort:
            self.sort_longest_first(self.n_chosen)
        for k in range(self.n_chosen):
            if self.states[chosen[k]] != MEMBER:
                self.add(chosen[k])
        return 0

    cdef int sort_longest_first(self, Py_ssize_t count) except -1 nogil:
        """Common features overlap all others, so sweeps converge sooner if they go first."""
        cdef Py_ssize_t* chosen = &self.problem.optimality.candidates[0]
        cdef Ranked* ranked = <Ranked*>allocate(count * sizeof(Ranked))
        cdef Py_ssize_t k
        for k in range(count):
            ranked[k] = Ranked(self.problem.block_norms[chosen[k]], chosen[k])
        qsort(ranked, count, sizeof(Ranked), _by_falling_norm)
        for k in range(count):
            chosen[k] = ranked[k].block
        release(ranked)
        return 0
