"""`region_of_attraction`: read the loop, and grow a proved region degree by degree."""

import numpy as np

from ...algebra.enclosures import Unbounded
from ...controllers.adapters import LawLike, design_for
from ...design.lqr.value_function import ValueFunction
from ...errors import DesignError
from ...systems.arguments import count
from ...systems.equilibria.operating_point import OperatingPointLike
from ...systems.input_limits import InputLimitsLike, read_input_limits
from ...systems.polysys import PlantLike, as_plant
from ..convex import import_cvxpy
from .budget import plan_stages, require_few_states
from .everywhere import global_function
from .inclusion import Inclusion
from .loop import ClosedLoop, certified_loop, is_as_designed, read_equilibrium, read_loop
from .region import RegionOfAttraction, Result, as_expression
from .search import Search
from .shape import Shape
from .start import first_ellipsoid, is_stiff, slowest_decay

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
    """Prove that the closed loop comes home from every state with V(x) <= level.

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
        V = global_function(inclusion.taylor_field(inclusion.degree), inclusion.discrete)
        if V is not None:
            return Result(as_expression(V, loop))
    require_few_states(inclusion.n)
    import_cvxpy("region_of_attraction")
    shape, vast = first_ellipsoid(inclusion)
    stages = plan_stages(inclusion, _SMALL_BOX * shape.extents(inclusion.features), degree)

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
