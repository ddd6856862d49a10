"""Generalised frequency response functions, which describe a weakly nonlinear plant.

They are the Fourier transforms of the kernels of a plant's Volterra series. See Cheng, Peng, Zhang
and Meng, "Volterra-series-based nonlinear system modeling and its engineering applications: A
state-of-the-art review", 2017. The plant is brought to Carleman's bilinear form, and harmonic
probing reads the kernels off it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce

import control as ct
import numpy as np
import sympy as sp
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from ...algebra import taylor
from ...algebra.polynomials import Key, Poly
from ...algebra.printing import numbers, text
from ...algebra.ring import Ring, is_compound
from ...arrays import ComplexArray, FloatArray
from ...errors import LiftingError
from ...lifting.closure import budget_for, monomial_closure
from ...lifting.operator import Dynamics
from ...linalg.resolvent import Resolvent
from ...linalg.spectra import growth, spectrum, typical_rate
from ...numeric.rounding import switching_terms
from ...plotting.canvas import AxesLike
from ...plotting.frequency import kernel_map
from ...systems.arguments import channel, count, frequencies, real_array
from ...systems.equilibria.operating_point import OperatingPointLike, read_point
from ...systems.plant import Plant, frequency_unit
from ...systems.polysys import PlantLike, as_plant
from .fourier import frequency_variable
from .structure import with_one_input

# --------------------------------------------------------------------------------------------------
# Carleman's bilinear form of a plant around an equilibrium, up to an order.
#
# Let z hold 1 and the monomials of the state's deviation, and let u be one input's deviation. Then
#
#     z' = sum over k of u^k N[k] z,        y = sum over k of u^k C[k] z.
#
# The monomials are found as in Iacob, Schoukens and Toth, "Finite Dimensional Koopman Form of
# Polynomial Nonlinear Systems", arXiv 2301.04048, but those above the order are left out. A
# monomial of degree d is of order d in a small input, so the responses up to the order stay exact.

#: Each N[k] is dense, and then takes 8 MB.
_MAX_MONOMIALS = 1000
# Derivatives of one term that is no polynomial. More take minutes, and seldom fit `_MAX_MONOMIALS`.
_MAX_DERIVATIVES = 5000


@dataclass(frozen=True)
class BilinearForm:
    """N and C, each `(power of u, row, monomial)`, and the sample time: 0 if continuous."""

    N: FloatArray
    C: FloatArray
    dt: float

    @property
    def order(self) -> int:
        return len(self.N) - 1

    @property
    def A(self) -> FloatArray:
        """The unforced dynamics of the monomials other than z[0] = 1."""
        return self.N[0, 1:, 1:]


def _bilinear_form(
    plant: Plant, x: FloatArray, u: FloatArray, driven: int, order: int
) -> BilinearForm:
    """Return the form around the equilibrium (x, u). Raises `LiftingError` if it is too large."""
    equations = with_one_input(plant.equations.at(plant.p).around(x, u), driven)
    rhs = tuple(_as_polynomial(f, equations.variables, order) for f in equations.rhs)
    outputs = tuple(_as_polynomial(h, equations.variables, order) for h in equations.outputs)
    dynamics = Dynamics(replace(equations, rhs=rhs, outputs=outputs))
    ring = dynamics.ring

    monomials = _monomials(dynamics, plant.n, order)
    budget = budget_for(_MAX_MONOMIALS)
    rates = [dynamics.forced({monomial: ring.domain.one}, budget) for monomial in monomials]
    N = _coefficients(rates, monomials, ring, order)
    C = _coefficients(dynamics.outputs, monomials, ring, order)
    # At rest no monomial drives a higher one. Such entries are the equilibrium's rounding error.
    degrees = np.sum(monomials, axis=1)
    N[0, degrees[:, None] > degrees] = 0
    return BilinearForm(N, C, plant.period)


def _as_polynomial(expr: sp.Expr, variables: tuple[sp.Symbol, ...], order: int) -> sp.Expr:
    """Replace whatever is no polynomial by its Taylor polynomial."""
    if is_compound(expr):
        return expr.func(*[_as_polynomial(argument, variables, order) for argument in expr.args])
    used = tuple(variable for variable in variables if expr.has(variable))
    if not used:
        return expr
    if math.comb(len(used) + order, order) > _MAX_DERIVATIVES:
        raise LiftingError(f"a Taylor polynomial has more than {_MAX_DERIVATIVES:,} terms.")
    return taylor.polynomial(expr, used, order)


def _monomials(dynamics: Dynamics, n: int, order: int) -> list[Key]:
    """Return the exponents of z: the constant, then all that the states and outputs need."""
    seeds = []
    for polynomial in dynamics.states + dynamics.outputs:
        for term in polynomial:
            if sum(term[:n]) <= order:
                seeds.append(term[:n])
    closure = monomial_closure(dynamics.forced, seeds, _MAX_MONOMIALS, degree=order)
    constant = (0,) * n
    varying = [monomial for monomial in closure if monomial != constant]
    return [constant, *varying]


def _coefficients(
    polynomials: list[Poly], monomials: list[Key], ring: Ring, order: int
) -> FloatArray:
    """Return M with polynomials = sum over k of u^k M[k] z, but for terms above the order."""
    # A term's exponents are those of the n states, of the input, and of constants such as pi.
    n = len(monomials[0])
    constants = [float(constant) for constant in ring.generators[n + 1 :]]
    columns = {monomial: column for column, monomial in enumerate(monomials)}
    matrices = np.zeros((order + 1, len(polynomials), len(monomials)))
    for row, polynomial in enumerate(polynomials):
        for term, coefficient in polynomial.items():
            column = columns.get(term[:n])
            input_power = term[n]
            if column is None or input_power > order:
                continue
            factor = math.prod(base**power for base, power in zip(constants, term[n + 1 :]))
            matrices[input_power, row, column] += ring.to_float(coefficient) * factor
    return matrices


# --------------------------------------------------------------------------------------------------
# The Volterra kernels of a bilinear form, by harmonic probing.
#
# Drive z' = sum of u^k N[k] z with a sum of n tones exp(j w_i t). For a set S of them, let Z(S) be
# the coefficient in z of their product, and w(S) the sum of their frequencies. Equating
# coefficients gives
#
#     (j w(S) I - N[0]) Z(S) = sum over the non-empty subsets T of S of |T|! N[|T|] Z(S - T),
#
# since |T| distinct tones occur in u^|T| in |T|! ways. In discrete time exp(j w(S) dt) replaces j
# w(S). Z of the empty set is the rest state. The same sum with C gives the coefficient in y, which
# for all n tones is n! H_n(w_1, ..., w_n).
#
# A set is held as a bit mask. Counting upwards then meets each set after all its subsets.

# Numbers held at one time while a kernel is evaluated: 32 MB.
_BATCH = 2_000_000


class HarmonicProbe:
    """Evaluates the kernel whose order is that of a bilinear form."""

    def __init__(self, form: BilinearForm) -> None:
        self._form = form
        self._resolvent = Resolvent(form.A)
        self._state_drives = _with_factorials(form.N)
        self._output_drives = _with_factorials(form.C)

    def kernel(self, tones: Sequence[FloatArray]) -> ComplexArray:
        """Return H_n, `(output, ...)`, for n arrays of frequencies that have one shape."""
        _, outputs, monomials = self._form.C.shape
        points = tones[0].size
        # Each point needs a state for each set of the tones.
        batch = max(1, _BATCH // (monomials * 2**self._form.order + outputs))
        values = np.empty((outputs, points), dtype=complex)
        for first in range(0, points, batch):
            part = slice(first, first + batch)
            values[:, part] = self._probe(np.array([tone.flat[part] for tone in tones]))
        return values.reshape(outputs, *tones[0].shape)

    def _probe(self, tones: FloatArray) -> ComplexArray:
        """Return H_n, `(output, point)`, for frequencies `(tone, point)`."""
        form = self._form
        at_rest = np.zeros((form.N.shape[1], tones.shape[1]), dtype=complex)
        at_rest[0] = 1
        Z = [at_rest]
        all_tones = 2**form.order - 1
        for tone_set in range(1, all_tones + 1):
            members = [tone for tone in range(form.order) if tone_set & (1 << tone)]
            s = frequency_variable(tones[members].sum(axis=0), form.dt)
            drive = _sum_over_subsets(self._state_drives, Z, tone_set)
            response = np.zeros_like(at_rest)  # the constant z[0] holds no tone
            response[1:] = self._resolvent.solve(s, drive[1:])
            Z.append(response)
        feed_through = _sum_over_subsets(self._output_drives, Z, all_tones)
        output: ComplexArray = form.C[0] @ Z[all_tones] + feed_through
        return output / math.factorial(form.order)


def _with_factorials(matrices: FloatArray) -> list[csr_array]:
    """Return k! matrices[k] for each k. Few of their entries are not zero."""
    return [csr_array(math.factorial(k) * matrix) for k, matrix in enumerate(matrices)]


def _sum_over_subsets(
    drives: list[csr_array], Z: list[ComplexArray], tone_set: int
) -> ComplexArray:
    """Return the sum of drives[|T|] Z(S - T) over the non-empty subsets T of a set S."""
    subsets = [subset for subset in range(1, tone_set + 1) if subset & tone_set == subset]
    terms = (drives[subset.bit_count()] @ Z[tone_set - subset] for subset in subsets)
    total: ComplexArray = reduce(np.add, terms)
    return total


# --------------------------------------------------------------------------------------------------
# Generalised frequency response functions: the public function and its result.

# The work for one value triples with each order.
_MAX_ORDER = 7
# The result of one call then takes 800 MB.
_MAX_VALUES = 50_000_000
# A map of more points takes gigabytes to draw, and shows no more.
_MAX_MAP_FREQUENCIES = 1000
# The default map has this many frequencies of each sign, which draws smoothly. It reaches this
# far past the fastest pole, so that the last resonance lies inside it.
_MAP_FREQUENCIES = 100
_MAP_REACH = 1.5


class GeneralizedResponse:
    """The symmetric kernel H_n(w1, ..., wn) of a plant's Volterra series. Make one with `gfrf`.

    For u = sum of c_i exp(j w_i t), the order-n part of y is the sum, over all n-tuples, of
    H_n c_i1 ... c_in exp(j (w_i1 + ... + w_in) t). The kernel is exact; the series holds for
    inputs small enough that it converges.

    Attributes
    ----------
    order : int
    """

    order: int

    def __init__(self, plant: Plant, driven: int, form: BilinearForm) -> None:
        self.order = form.order
        self._plant = plant
        self._input_label = plant.inputs[driven]
        self._form = form
        self._probe = HarmonicProbe(form)

    def __call__(self, *omega: ArrayLike) -> ComplexArray:
        """Return H_n, `(output, ...)`, at n frequencies or arrays of them. They may be negative."""
        if len(omega) != self.order:
            raise ValueError(
                f"H_{self.order} takes {self.order} frequencies, but got {len(omega)}."
            )
        tones = np.broadcast_arrays(*[real_array(tone, "omega") for tone in omega])
        size = len(self._plant.outputs) * tones[0].size
        if size > _MAX_VALUES:
            raise ValueError(
                f"the result would hold {size:,} values, past the limit of "
                f"{_MAX_VALUES:,}. Give fewer frequencies at a time."
            )
        return self._probe.kernel(tones)

    def __repr__(self) -> str:
        return (
            f"<GeneralizedResponse: H_{self.order} from {self._input_label} to "
            f"{list(self._plant.outputs)}, a term of a series for small inputs>"
        )

    def plot(
        self,
        omega: ArrayLike | None = None,
        *,
        output: int | str = -1,
        title: str | None = None,
        ax: AxesLike | None = None,
    ) -> ct.ControlPlot:
        """Map `|H_2|` over both signs of each frequency, for one output (default: the last)."""
        if self.order != 2:
            raise ValueError(
                "only H_2 has a map. Use gfrf(model, 2), or call this kernel and plot its values."
            )
        labels = self._plant.outputs
        row = len(labels) - 1 if output == -1 else channel(output, labels, "output")
        positive = self._map_frequencies(omega)
        axis = np.concatenate([-positive[::-1], [0], positive])
        magnitude = np.abs(self(axis, axis[:, None])[row])
        if title is None:
            title = f"|H2| from {self._input_label} to {labels[row]}"
        return kernel_map(axis, magnitude, frequency_unit(self._plant.units), title, ax)

    def _map_frequencies(self, omega: ArrayLike | None) -> FloatArray:
        """Return the positive frequencies of a map, in rising order."""
        if omega is not None:
            given = np.unique(frequencies(omega))
            if len(given) > _MAX_MAP_FREQUENCIES:
                raise ValueError(
                    f"omega has {len(given):,} frequencies, past the limit of "
                    f"{_MAX_MAP_FREQUENCIES:,} for a map. Give fewer."
                )
            return given
        if self._plant.discrete:
            highest = np.pi / self._plant.period  # the Nyquist frequency
        else:
            highest = _MAP_REACH * typical_rate(self._form.A)
        return np.linspace(0, highest, _MAP_FREQUENCIES + 1)[1:]


def _require_taylor_series(plant: Plant, x: FloatArray, u: FloatArray) -> None:
    equations = plant.saturated
    values = plant.values_by_symbol(np.concatenate([x, u]))
    for term in switching_terms(equations.rhs + equations.outputs, equations.variables, values):
        raise ValueError(
            f"{text(term)} changes its formula at this equilibrium, so the plant has no Volterra "
            "series there. Choose another operating_point, or use harmonic_response."
        )


def gfrf(
    model: PlantLike,
    order: int,
    *,
    input: int | str = 0,
    operating_point: OperatingPointLike | None = None,
) -> GeneralizedResponse:
    """Return the generalised frequency response function of an order, around a stable equilibrium.

    Parameters
    ----------
    model : KoopmanModel or plant
    order : int
        From 1 to 7. Order 1 is the Jacobian's frequency response.
    input : int or str, optional
        The input to drive.
    operating_point : control.OperatingPoint, optional
        Default: the origin.

    Returns
    -------
    GeneralizedResponse

    Examples
    --------
    >>> from koopman_control import lift, polysys
    >>> plant = polysys("x1' = -x1 + u; x2' = -x2 + x1^2", inputs=["u"], outputs=["x2"])
    >>> H2 = gfrf(lift(plant), 2)
    >>> H2(1.0, -1.0).real.round(9)
    array([0.5])
    """
    plant = as_plant(model)
    driven = channel(input, plant.inputs, "input")
    order = count(order, "order")
    if order > _MAX_ORDER:
        raise ValueError(
            f"order is {order}, past the limit of {_MAX_ORDER}. For large signals, use "
            "harmonic_response."
        )
    x, u = read_point(operating_point, plant)
    _require_taylor_series(plant, x, u)
    poles = spectrum(plant.linearize(x, u)[0])
    if (growth(poles, plant.discrete) >= 0).any():
        raise ValueError(
            f"the equilibrium has the poles {numbers(poles)}, so no steady state surrounds it. "
            "Choose a stable one."
        )
    try:
        form = _bilinear_form(plant, x, u, driven, order)
    except LiftingError as error:
        raise LiftingError(
            f"H_{order} of this plant is past the limit of {_MAX_MONOMIALS:,} monomials, or of the "
            "work to expand them. Ask for a lower order, or use harmonic_response."
        ) from error
    return GeneralizedResponse(plant, driven, form)
