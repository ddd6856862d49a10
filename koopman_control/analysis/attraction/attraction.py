"""`region_of_attraction`: read the loop, and grow a proved region degree by degree.

The work is planned first, so that a problem which is too large is refused at once. A loop whose own
lifting is finite and stable needs no search, since its proof is global.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import scipy.linalg

from ...algebra.enclosures import Polynomial, Substitution, Unbounded, polynomial, total
from ...arrays import FloatArray, IntArray
from ...controllers.adapters import LawLike, design_for
from ...design.lqr.certificate import ValueFunction
from ...errors import DesignError
from ...systems.arguments import count
from ...systems.equilibria.operating_point import OperatingPointLike
from ...systems.input_limits import InputLimitsLike, read_input_limits
from ...systems.polysys import PlantLike, as_plant
from ..convex import import_cvxpy
from .growth import Search, Stage, first_ellipsoid, is_stiff, lyapunov_matrix, slowest_decay
from .inclusion import Inclusion
from .loop import ClosedLoop, certified_loop, is_as_designed, read_equilibrium, read_loop
from .proved_region import RegionOfAttraction, Result, Shape, as_expression
from .sums_of_squares import Degrees, pair_powers

# --------------------------------------------------------------------------------------------------
# Choose the stages of the search by their work, and refuse a problem that is too large.
#
# A step of the solver factorises a dense block for each condition, with a row for each distinct
# entry of its G. So the work grows with the sixth power of the number of monomials in z.

# Work is counted in about seconds on one core. A round costs this much for each case, and this
# much for the cube of each block's size.
_PER_CASE = 0.08
_PER_CUBE = 4e-9
# The most work of a stage, and the fewest and the most rounds that it is spread over.
_MOST_WORK = 120.0
_FEWEST_ROUNDS = 10
_MOST_ROUNDS = 40
# A stage below the last only gives a start, and gets this share of the work.
_EARLY_SHARE = 0.25
# The orders of Taylor models, best first. A higher one is used if its rounds take at most this.
_ORDERS = (7, 5, 3)
_QUICK_ROUND = 0.6
# An s of degree 4 proves half as much again as one of degree 2, and is worth a slow round. One of
# degree 6 adds nothing.
_RICH_S = 4
_SLOW_ROUND = 5.0

_SIMULATE = "Study the loop with compare, or prove a region for a part of the plant."


def _round_work(n: int, cases: int, half: int) -> float:
    size = math.comb(n + half, half)
    return cases * (_PER_CASE + _PER_CUBE * (size * (size + 1) // 2) ** 3)


def _require_few_states(n: int) -> None:
    if _round_work(n, 1, half=2) > _MOST_WORK / _FEWEST_ROUNDS:
        raise DesignError(f"with {n} states, a proof is too large at any degree. {_SIMULATE}")


def _choices(inclusion: Inclusion, degree: int) -> Iterator[tuple[Degrees, int, float]]:
    """Yield degrees and an order, best first, each with the most work that a round is worth."""
    exact = inclusion.degree
    affordable = _MOST_WORK / _FEWEST_ROUNDS
    # The quadratic stage takes many rounds to reach its size, and gains little from the best order.
    for order in [exact] if exact else _ORDERS[degree == 2 :]:
        is_last_resort = order in (exact, _ORDERS[-1])
        if degree > 2:  # a quadratic V gains nothing from a richer s
            yield Degrees(degree, _RICH_S), order, _SLOW_ROUND if is_last_resort else _QUICK_ROUND
        if is_last_resort or degree == 2:
            yield Degrees(degree, 2), order, affordable if is_last_resort else _QUICK_ROUND
    if exact > _ORDERS[-1]:
        yield Degrees(degree, 2), _ORDERS[-1], affordable


def _stage(inclusion: Inclusion, box: FloatArray, degree: int, is_last: bool) -> Stage | None:
    for degrees, order, worth in _choices(inclusion, degree):
        if _round_work(inclusion.n, 1, degrees.of_z(order, inclusion.discrete)) > worth:
            continue  # which spares the Taylor models
        cases, field_degree = inclusion.size(box, order)
        work = _round_work(inclusion.n, cases, degrees.of_z(field_degree, inclusion.discrete))
        if work <= worth:
            allowed = _MOST_WORK if is_last else _EARLY_SHARE * _MOST_WORK
            rounds = min(max(int(allowed / work), _FEWEST_ROUNDS), _MOST_ROUNDS)
            return Stage(degrees, order, rounds)
    return None


def _plan_stages(inclusion: Inclusion, box: FloatArray, degree: int) -> list[Stage]:
    """Return a stage for each even degree up to this one. `box` is a small one of the features."""
    stages: list[Stage] = []
    for each in range(2, degree + 1, 2):
        stage = _stage(inclusion, box, each, is_last=each == degree)
        if stage is None and stages:
            raise DesignError(
                f"with {inclusion.n} states, a proof of degree {degree} is too large to finish. "
                f"Give degree={each - 2}, which fits."
            )
        if stage is None:
            raise DesignError(
                f"with {inclusion.n} states, and its limits and functions, a proof for this loop "
                f"is too large at any degree. {_SIMULATE}"
            )
        stages.append(stage)
    return stages


# --------------------------------------------------------------------------------------------------
# A global proof for a polynomial loop whose own Koopman lifting is finite.
#
# If the rate or the next value of each monomial in z is a sum of monomials in z, the loop is
# exactly z' = A z. For a stable A, Lyapunov's equation gives a V = z'Pz that falls everywhere.

# A lifting that closes at all does so early. These bound the time spent on one that does not.
_MOST_MONOMIALS = 150
_HIGHEST_DEGREE = 16
# V must fall by this share of what Lyapunov's equation asked for, in spite of rounding.
_TRUSTED = 0.5


def _lifting(field: Sequence[Polynomial], discrete: bool) -> tuple[IntArray, FloatArray] | None:
    """Return the monomials z, of which the states come first, and A."""
    after_step = Substitution(field)
    found = {tuple(row): i for i, row in enumerate(np.eye(len(field), dtype=int).tolist())}
    A = np.zeros((_MOST_MONOMIALS, _MOST_MONOMIALS))
    row = 0
    while row < len(found):
        z = polynomial(np.array([list(found)[row]]), np.ones(1))
        if z.degree > _HIGHEST_DEGREE:
            return None
        image = (
            after_step(z) if discrete else total(z.derivative(i) * f for i, f in enumerate(field))
        )
        columns = [found.setdefault(tuple(powers), len(found)) for powers in image.powers.tolist()]
        if len(found) > _MOST_MONOMIALS:
            return None
        A[row, columns] = image.centres
        row += 1
    return np.array(list(found)), A[:row, :row]


def _global_function(field: Sequence[Polynomial], discrete: bool) -> Polynomial | None:
    """Return a V that proves global stability, if the loop's lifting closes."""
    lifting = _lifting(field, discrete)
    if lifting is None:
        return None
    basis, unbalanced = lifting
    A, (scales, _) = scipy.linalg.matrix_balance(unbalanced, permute=False, separate=True)
    P = lyapunov_matrix(A, np.eye(len(A)), discrete)
    P = (P + P.T) / 2
    fall = P - A.T @ P @ A if discrete else -(A.T @ P + P @ A)
    if not (np.linalg.eigvalsh(P)[0] > 0 and np.linalg.eigvalsh(fall)[0] > _TRUSTED):
        return None
    return polynomial(pair_powers(basis), (P / np.outer(scales, scales)).ravel())


# --------------------------------------------------------------------------------------------------
# `region_of_attraction`: read the loop, and grow a proved region degree by degree.

# A search that ends within this time shows no progress bar.
_QUIET_SECONDS = 1.0
# The problem's size is counted on this share of the first ellipsoid, clear of any pole or kink.
_SMALL_BOX = 1e-6


def region_of_attraction(
    plant: PlantLike,
    law: LawLike = None,
    *,
    degree: int = 4,
    input_limits: InputLimitsLike | None = None,
    operating_point: OperatingPointLike | None = None,
) -> RegionOfAttraction:
    """Prove that the closed loop converges from every state with V(x) <= level.

    V = zᵀPz is a polynomial in the deviations, found by sum-of-squares programming. The solver's
    answer is checked, with a margin that covers its residual. The true region is larger. This
    needs the `lmi` extra.

    Parameters
    ----------
    plant : PolynomialSystem, KoopmanModel or a python-control system with equations
    law : Controller or array, optional
        A constant gain on the states or the observables, which may have limits and integrators.
        A safeguarded law gets the region of Jacobian LQR, and a certified law all states. Default:
        the input stays at that of the operating point.
    degree : int, optional
        The even degree of V. A higher one proves more, and takes far longer.
    input_limits : float, (lower, upper) or dict by input, optional
        The limits of the law and of the plant apply too.
    operating_point : control.OperatingPoint or (x, u), optional
        The closed loop's equilibrium. A rounded one is refined, with a warning. Default: the
        law's, or the origin.

    Returns
    -------
    RegionOfAttraction

    Raises
    ------
    DesignError
        For a law that has no certificate, a point with no equilibrium beside it, a linearised loop
        that is not stable, and a problem that is too large. The last names the degree that fits.

    Examples
    --------
    >>> from koopman_control import polysys
    >>> region = region_of_attraction(polysys("x' = -x + x^3"), degree=2)
    >>> region.contains([0.99]), region.contains([1.01])
    (True, False)
    """
    if count(degree, "degree", least=2, error=DesignError) % 2:
        raise DesignError(f"degree is {degree}, but V must have an even one, such as 2, 4 or 6.")
    source = as_plant(plant)
    design = design_for(law, source)
    source, point = read_equilibrium(source, design, operating_point)
    if design is not None and isinstance(design.bound, ValueFunction) and not design.policy.states:
        limits = read_input_limits(input_limits, source)
        if is_as_designed(design, source, limits, point):
            proved = Result(design.bound.expression())
            return RegionOfAttraction(certified_loop(source, design.policy, point), proved)
    loop = read_loop(source, law, point, input_limits)
    try:
        with np.errstate(all="ignore"):
            return RegionOfAttraction(loop, _prove(loop, int(degree)))
    except Unbounded:
        raise DesignError(
            f"{source.name} has a kink, a pole or the edge of its domain at {point}, so no region "
            "can be proved there. Study it with compare."
        ) from None


def _prove(loop: ClosedLoop, degree: int) -> Result:
    from tqdm import tqdm  # only a search needs it

    inclusion = Inclusion(loop)
    A = np.array([f.slope for f in inclusion.taylor_field(1)])
    rate = slowest_decay(A, inclusion.discrete)
    if inclusion.is_smooth_polynomial:
        V = _global_function(inclusion.taylor_field(inclusion.degree), inclusion.discrete)
        if V is not None:
            return Result(as_expression(V, loop))
    _require_few_states(inclusion.n)
    import_cvxpy("region_of_attraction")
    shape, vast = first_ellipsoid(inclusion)
    stages = _plan_stages(inclusion, _SMALL_BOX * shape.extents(inclusion.features), degree)

    rounds = [stage.rounds for stage in stages]
    with tqdm(
        total=sum(rounds), unit="round", delay=_QUIET_SECONDS, leave=False, disable=None
    ) as bar:
        shape = Search(inclusion, rate, stages[0]).resized(shape)
        shapes: list[Shape] = []
        for done, stage in enumerate(stages, 1):
            shape, is_unfinished = Search(inclusion, rate, stage).grown(shape, vast, bar.update)
            shapes.append(shape)
            bar.update(sum(rounds[:done]) - bar.n)
    V = as_expression(shape.on_axes(np.eye(inclusion.n)).V, loop)
    remarks = _remarks(shape.V.degree, degree, is_unfinished, is_stiff(A, inclusion.discrete))
    return Result(V, shape, quadratic=shapes[0], remarks=remarks)


def _remarks(found: int, asked: int, is_unfinished: bool, stiff: bool) -> list[str]:
    """Say what may have limited a search that was `asked` for one degree, and `found` another."""
    remarks = []
    if found < asked:
        remarks.append(f"No V of a higher degree, up to {asked}, was found to prove more.")
    if is_unfinished:
        remarks.append(
            "The region was still growing when the search ended, so the true one may be far "
            "larger, or unbounded."
        )
    if stiff:
        remarks.append(
            "The loop is stiff, so the solver's precision may have kept the region far smaller "
            "than the true one."
        )
    return remarks
