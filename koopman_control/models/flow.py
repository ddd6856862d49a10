"""The unforced response of a constant-A model: x(t) = [I 0] exp(A t) phi(x0), with no ODE solver.

The rows that read the states are advanced, and not the lifted starts. So
the exponentials are shared, and each further start costs one matrix product.

Each state is a sum of terms, one an observable. Far from the origin the terms are large and
cancel, so their size against that of the sum estimates the rounding error. Where that is large,
the plant is lifted again in deviations from the mean start.
"""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order
from scipy.sparse.linalg import expm_multiply

from ..arrays import FloatArray
from ..errors import LiftingError
from ..lifting import search
from ..linalg.scaling import Couplings, find_couplings, magnitudes
from ..linalg.tolerances import LAST_DIGITS, TINY
from ..notices import warn_user
from ..numeric.memory import allocate, batches, require_memory
from .numeric_model import NumericModel

# --------------------------------------------------------------------------------------------------
# The rows of the transition matrix that read the plant's states, from one time to the next.
#
# With z' = A z, the states are x(t) = R(t)' z(0), where the *readers* R(t) are the first n columns
# of exp(A' t). They advance by R(t + h) = exp(A' h) R(t), or by powers of A' in discrete time.
#
# SciPy computes the exponentials. Its documentation gives the sources:
#
# - `expm`: Al-Mohy and Higham, "A New Scaling and Squaring Algorithm for the Matrix Exponential",
#   2009.
# - `expm_multiply`: Al-Mohy and Higham, "Computing the Action of the Matrix Exponential, with an
#   Application to Exponential Integrators", 2011.

# A dense exponential costs size^3 once, and a sparse product costs a little at every step.
_MOST_DENSE = 300
# A dense exponential of this size costs less than SciPy's preparations for one sparse product.
_SMALL_BLOCK = 50
# The exponentials kept for steps that recur. An uneven grid would otherwise keep one a step.
_KEPT_EXPONENTIALS = 16


def readers_over_time(
    A: sparse.csr_array, n: int, steps: FloatArray, discrete: bool
) -> Iterator[FloatArray]:
    """Yield the `(N, n)` readers at first and after each step, which if discrete counts samples."""
    if A.shape[0] <= _MOST_DENSE:
        return _dense_readers(A.toarray(), n, steps, discrete)
    return _sparse_readers(A, n, steps, discrete)


def _dense_readers(
    A: FloatArray, n: int, steps: FloatArray, discrete: bool
) -> Iterator[FloatArray]:
    @lru_cache(maxsize=_KEPT_EXPONENTIALS)
    def transition(step: float) -> FloatArray:
        if discrete:
            return np.linalg.matrix_power(A.T, int(step))
        return np.asarray(scipy.linalg.expm(A.T * step))

    readers: FloatArray = np.eye(len(A), n)
    yield readers
    for step in steps.tolist():
        readers = transition(step).dot(readers)  # on small matrices, `dot` is quicker than @
        yield readers


def _sparse_readers(
    A: sparse.csr_array, n: int, steps: FloatArray, discrete: bool
) -> Iterator[FloatArray]:
    # Each state's reader holds only the observables that drive it, which are often few.
    drivers = [breadth_first_order(A, state, return_predecessors=False) for state in range(n)]
    columns = [_first_reader(A[own][:, own], steps, discrete) for own in drivers]
    for parts in zip(*columns):
        readers = np.zeros((A.shape[0], n))
        for state, (own, part) in enumerate(zip(drivers, parts)):
            readers[own, state] = part.ravel()
        yield readers


def _first_reader(
    block: sparse.csr_array, steps: FloatArray, discrete: bool
) -> Iterator[FloatArray]:
    """Yield the reader of a block's first coordinate, which is where its search started."""
    size = block.shape[0]
    if size <= _SMALL_BLOCK:
        yield from _dense_readers(block.toarray(), 1, steps, discrete)
        return

    transposed = block.T.tocsr()
    reader = np.zeros(size)
    reader[0] = 1
    yield reader
    for step in steps.tolist():
        if discrete:
            for _ in range(int(step)):
                reader = transposed @ reader
        else:
            reader = expm_multiply(transposed * step, reader)
        yield reader


# --------------------------------------------------------------------------------------------------
# The unforced response of a constant-A model: x(t) = [I 0] exp(A t) phi(x0), with no ODE solver.

# The numbers in one batch of starts (160 MB). Each batch repeats the matrix exponentials.
_BATCH = 20_000_000
# A batch holds its states in both coordinates, and its lifted starts, with room for temporaries.
_WORKING_COPIES = 3
# Products up to this many multiplications stay on one thread. Past it, the threads of NumPy's and
# SciPy's linear algebra libraries stall each other.
_ONE_THREAD_PRODUCT = 200_000
# With fewer starts than this in a product, the calls cost more than the arithmetic.
_LEAST_STARTS_PER_PRODUCT = 64
# The steps of `np.linspace` differ by a few roundings of the latest time, and count as equal.
_EVEN_GRID_ROUNDINGS = 4

# The size of each state is taken from about this many runs, since a rough value serves.
_SAMPLED_RUNS = 50
# A state that stays at zero has no size, so its error is judged against this share of the largest.
_LEAST_STATE_SHARE = 1e-6
# Past this relative error, a tight ODE solver would do better, so a second lifting is worthwhile.
_RETRY_ERROR = 1e-12
# Past this one, half of the digits are lost, and the user is told.
_WARNING_ERROR = 1e-8
# In deviations, each power brings the lower ones along. This bounds the work of lifting them.
_DEVIATIONS_GROWTH = 20

_FEWER = "Pass fewer starts or fewer times."


class _Runs(NamedTuple):
    states: FloatArray  # (start, state, time)
    error: float  # an estimate of what cancellation has cost, relative to the states


class Flow:
    """The unforced runs of one model. It keeps what does not depend on the starts or times."""

    _numeric: NumericModel

    def __init__(self, numeric: NumericModel) -> None:
        self._numeric = numeric

    @cached_property
    def _A(self) -> sparse.csr_array:
        return self._numeric.A.sparse(self._numeric.origin)

    @cached_property
    def _couplings(self) -> Couplings:
        return find_couplings(self._A)

    def states(self, times: FloatArray, starts: FloatArray) -> FloatArray:
        """Return the states, `(k, n, len(times))`, from the `(k, n)` starts at `times[0]`."""
        runs = self._run_in_batches(self._steps(times), starts)
        if not runs.error < _WARNING_ERROR:  # it is NaN after an overflow
            warn_user(
                "the flow may be inaccurate: the observables overflow or cancel, with an estimated "
                f"relative error of {runs.error:.0e}. Simulate the plant instead."
            )
        return runs.states

    def _steps(self, times: FloatArray) -> FloatArray:
        """Return the gaps between the times, in samples if the plant is discrete."""
        plant = self._numeric.plant
        steps = np.diff(times)
        if plant.discrete:
            return np.round(steps / plant.period)
        rounding = _EVEN_GRID_ROUNDINGS * np.spacing(np.abs(times).max())
        if len(steps) and np.ptp(steps) <= rounding:
            return np.full(len(steps), steps.mean())  # an even grid needs one exponential
        return steps

    def _run_in_batches(self, steps: FloatArray, starts: FloatArray) -> _Runs:
        numeric = self._numeric
        time_count = len(steps) + 1
        floats_per_start = max(numeric.size, numeric.n * time_count)
        groups = list(batches(len(starts), floats_per_start, _BATCH))
        if len(groups) == 1:
            return self._run_in_best_coordinates(steps, starts)

        states = allocate((len(starts), numeric.n, time_count), _FEWER)
        errors = np.empty(len(groups))
        for index, group in enumerate(groups):
            states[group], errors[index] = self._run_in_best_coordinates(steps, starts[group])
        return _Runs(states, float(errors.max()))

    def _run_in_best_coordinates(self, steps: FloatArray, starts: FloatArray) -> _Runs:
        """Run in the plant's own coordinates, or in deviations if that is clearly needed."""
        numeric = self._numeric
        floats_per_start = numeric.n * (len(steps) + 1) + numeric.size
        require_memory(_WORKING_COPIES * len(starts) * floats_per_start, "the flow", _FEWER)
        with np.errstate(all="ignore"):
            direct = self._run(steps, starts)
            if not direct.error > _RETRY_ERROR:
                return direct
            centre = starts.mean(axis=0)
            centred = _lift_in_deviations(numeric, centre)
            if centred is None:
                return direct
            deviations = Flow(centred)._run(steps, starts - centre)
            if deviations.error < direct.error:
                return _Runs(deviations.states + centre[:, None], deviations.error)
            return direct

    def _run(self, steps: FloatArray, starts: FloatArray) -> _Runs:
        numeric = self._numeric
        n = numeric.n
        z = numeric.phi(starts.T)
        sizes = np.abs(z).max(axis=1)
        A = self._A
        scale = np.ones(numeric.size)
        if len(steps) and not numeric.plant.discrete:  # products of matrices need no scaling
            scale = magnitudes(self._couplings, sizes, float(steps.sum()))
            A = _rescaled(A, scale)
            z /= scale[:, None]
            sizes /= scale

        time_count = len(steps) + 1
        states = np.empty((len(starts), n, time_count))
        largest_terms = np.zeros(n)
        coming_readers = readers_over_time(A, n, steps, numeric.plant.discrete)
        for span in batches(time_count, numeric.size * n):
            readers = np.array(list(itertools.islice(coming_readers, span.stop - span.start)))
            for state, reader in enumerate(readers.T):  # each is (observable, time)
                used = reader.any(axis=1) & (sizes > 0)  # most states read few observables
                weights = scale[state] * reader[used]
                _multiply_into(states[:, state, span], z[used].T, weights)
                terms = sizes[used] @ np.abs(weights)
                largest_terms[state] = max(largest_terms[state], terms.max())
        return _Runs(states, _cancellation_error(states, largest_terms))


def _rescaled(A: sparse.csr_array, scale: FloatArray) -> sparse.csr_array:
    """Return A for the state z / scale."""
    row_scales = np.repeat(scale, np.diff(A.indptr))
    entries = A.data * (scale[A.indices] / row_scales)
    return sparse.csr_array((entries, A.indices, A.indptr), A.shape)


def _multiply_into(result: FloatArray, lifted: FloatArray, weights: FloatArray) -> None:
    """Write lifted @ weights to `result`, a few starts at a time."""
    count = max(_LEAST_STARTS_PER_PRODUCT, _ONE_THREAD_PRODUCT // (weights.size + 1))
    for first in range(0, len(lifted), count):
        rows = slice(first, first + count)
        np.matmul(lifted[rows], weights, out=result[rows])


def _cancellation_error(states: FloatArray, largest_terms: FloatArray) -> float:
    """Return the rounding error of the worst state, relative to the size that it reaches."""
    stride = 1 + len(states) // _SAMPLED_RUNS
    reach = np.abs(states[::stride]).max(axis=(0, 2))
    reach = np.maximum(reach, _LEAST_STATE_SHARE * reach.max() + TINY)
    return float(LAST_DIGITS * (largest_terms / reach).max())


def _lift_in_deviations(numeric: NumericModel, centre: FloatArray) -> NumericModel | None:
    """Return the model of the unforced plant in deviations from a state, if there is one."""
    equations = numeric.plant.equations.at(numeric.p).around(centre, np.zeros(numeric.m))
    without_outputs = replace(equations, outputs=())
    try:
        lifting = search.constant(without_outputs, numeric.p, [], _DEVIATIONS_GROWTH * numeric.size)
        return NumericModel(lifting, numeric.plant)
    except LiftingError:
        return None
