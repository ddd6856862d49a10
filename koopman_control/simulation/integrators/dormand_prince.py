"""One step of DOP853 for many runs, each from its own time and with its own step size.

DOP853 is the Dormand-Prince Runge-Kutta method of order 8(5,3). Stage i of a step of size h is

    k[i] = f(t + NODES[i] h, y + h sum_j STAGE_WEIGHTS[i][j] k[j]).

Stages 0 to 11 make the step. Stage 12 is the rate at the new state, and so is the next step's
stage 0. Only the interpolant needs stages 13 to 15. Embedded steps of orders 5 and 3 differ from
the step by h e5 and h e3, which give the error estimate

    error = h |e5|^2 / sqrt(|e5|^2 + |e3|^2 / 100).

It shrinks as h^8. Between the ends of a step, a polynomial of degree 7 gives the state.

SciPy holds the same coefficients, but in undocumented attributes that any release may drop. Ours
are rounded to double precision, and the tests check them against the order conditions.

Source: E. Hairer, S. P. Norsett and G. Wanner, "Solving Ordinary Differential Equations I:
Nonstiff Problems", as given by SciPy's `scipy.integrate.DOP853`.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...arrays import BoolArray, FloatArray, IntArray
from ...linalg.tolerances import TINY

ORDER = 8
#: The stage that is evaluated at the new state. Its weights are therefore those of the step.
END_STAGE = 12

# fmt: off
NODES = np.array([
    0, 0.05260015195876773, 0.0789002279381516, 0.1183503419072274, 0.2816496580927726,
    0.3333333333333333, 0.25, 0.3076923076923077, 0.6512820512820513, 0.6, 0.8571428571428571, 1.0,
    1.0, 0.1, 0.2, 0.7777777777777778,
])

STAGE_WEIGHTS = tuple(np.array(row, dtype=float) for row in [
    [],
    [0.05260015195876773],
    [0.0197250569845379, 0.0591751709536137],
    [0.02958758547680685, 0, 0.08876275643042054],
    [0.2413651341592667, 0, -0.8845494793282861, 0.924834003261792],
    [0.037037037037037035, 0, 0, 0.17082860872947386, 0.12546768756682242],
    [0.037109375, 0, 0, 0.17025221101954405, 0.06021653898045596, -0.017578125],
    [0.03709200011850479, 0, 0, 0.17038392571223998, 0.10726203044637328, -0.015319437748624402,
     0.008273789163814023],
    [0.6241109587160757, 0, 0, -3.3608926294469414, -0.868219346841726, 27.59209969944671,
     20.154067550477894, -43.48988418106996],
    [0.47766253643826434, 0, 0, -2.4881146199716677, -0.590290826836843, 21.230051448181193,
     15.279233632882423, -33.28821096898486, -0.020331201708508627],
    [-0.9371424300859873, 0, 0, 5.186372428844064, 1.0914373489967295, -8.149787010746927,
     -18.52006565999696, 22.739487099350505, 2.4936055526796523, -3.0467644718982196],
    [2.273310147516538, 0, 0, -10.53449546673725, -2.0008720582248625, -17.9589318631188,
     27.94888452941996, -2.8589982771350235, -8.87285693353063, 12.360567175794303,
     0.6433927460157636],
    [0.054293734116568765, 0, 0, 0, 0, 4.450312892752409, 1.8915178993145003, -5.801203960010585,
     0.3111643669578199, -0.1521609496625161, 0.20136540080403034, 0.04471061572777259],
    [0.056167502283047954, 0, 0, 0, 0, 0, 0.25350021021662483, -0.2462390374708025,
     -0.12419142326381637, 0.15329179827876568, 0.00820105229563469, 0.007567897660545699,
     -0.008298],
    [0.03183464816350214, 0, 0, 0, 0, 0.028300909672366776, 0.053541988307438566,
     -0.05492374857139099, 0, 0, -0.00010834732869724932, 0.0003825710908356584,
     -0.00034046500868740456, 0.1413124436746325],
    [-0.42889630158379194, 0, 0, 0, 0, -4.697621415361164, 7.683421196062599, 4.06898981839711,
     0.3567271874552811, 0, 0, 0, -0.0013990241651590145, 2.9475147891527724, -9.15095847217987],
])

#: The step less an embedded one of order 5, over stages 0 to 12.
FIFTH_ORDER_ERROR = np.array([
    0.01312004499419488, 0, 0, 0, 0, -1.2251564463762044, -0.4957589496572502, 1.6643771824549864,
    -0.35032884874997366, 0.3341791187130175, 0.08192320648511571, -0.022355307863886294, 0,
])

#: The step less an embedded one of order 3, over stages 0 to 12.
THIRD_ORDER_ERROR = np.array([
    -0.18980075407240762, 0, 0, 0, 0, 4.450312892752409, 1.8915178993145003, -5.801203960010585,
    -0.4226823213237919, -0.1521609496625161, 0.20136540080403034, 0.02265179219836082, 0,
])

#: The four highest terms of the interpolant of order 7, over all stages.
INTERPOLANT_WEIGHTS = np.array([
    [-8.428938276109013, 0, 0, 0, 0, 0.5667149535193777, -3.0689499459498917, 2.38466765651207,
     2.117034582445028, -0.871391583777973, 2.2404374302607883, 0.6315787787694688,
     -0.08899033645133331, 18.148505520854727, -9.194632392478356, -4.436036387594894],
    [10.427508642579134, 0, 0, 0, 0, 242.28349177525817, 165.20045171727028, -374.5467547226902,
     -22.113666853125306, 7.733432668472264, -30.674084731089398, -9.332130526430229,
     15.697238121770845, -31.139403219565178, -9.35292435884448, 35.81684148639408],
    [19.985053242002433, 0, 0, 0, 0, -387.0373087493518, -189.17813819516758, 527.8081592054236,
     -11.57390253995963, 6.8812326946963, -1.0006050966910838, 0.7777137798053443,
     -2.778205752353508, -60.19669523126412, 84.32040550667716, 11.99229113618279],
    [-25.69393346270375, 0, 0, 0, 0, -154.18974869023643, -231.5293791760455, 357.6391179106141,
     93.40532418362432, -37.45832313645163, 104.0996495089623, 29.8402934266605,
     -43.53345659001114, 96.32455395918828, -39.17726167561544, -149.72683625798564],
])
# fmt: on


#: The rates of several runs, from their times, their states as columns, and which runs they are.
Rate = Callable[[FloatArray, FloatArray, IntArray], FloatArray]

# The method's own weight of |e3|^2 in the error estimate.
THIRD_ORDER_SHARE = 0.01
# A decaying mode is stable up to h |rate| near 6.4, and accurate only far below that. So a step
# that is accepted beyond this value is held back by a mode that has already died out.
_NEAR_STABILITY_LIMIT = 4
# Aim a little below the tolerance, since a rejected step is wasted.
_SAFETY = 0.9
# An error estimate holds only near its own step size, so the size changes within these factors.
_LEAST_FACTOR = 0.2
_MOST_FACTOR = 10
# Any error below this asks for more than the largest factor. The floor avoids dividing by zero.
_NEGLIGIBLE_ERROR = 1e-10
#: A step grows by up to this factor to reach the end, so as not to leave a sliver for another.
STRETCH = 1.01


def size_factors(errors: FloatArray) -> FloatArray:
    """Return the size of each run's next step, as a multiple of the one that had this error."""
    factors = _SAFETY * np.maximum(errors, _NEGLIGIBLE_ERROR) ** (-1 / ORDER)
    return np.clip(factors, _LEAST_FACTOR, _MOST_FACTOR)


def size_factor(error: float) -> float:
    """Return the same for one run, in a tenth of the time."""
    factor: float = _SAFETY * max(error, _NEGLIGIBLE_ERROR) ** (-1 / ORDER)
    return min(max(factor, _LEAST_FACTOR), _MOST_FACTOR)


def _combine(weights: FloatArray, stages: FloatArray) -> FloatArray:
    """Return the weighted sum of the first stages; one sum for each row, if there are rows."""
    count = weights.shape[-1]
    flat = weights @ stages[:count].reshape(count, -1)
    return flat.reshape(weights.shape[:-1] + stages.shape[1:])


def _stage_state(stage: int, old: FloatArray, h: FloatArray, stages: FloatArray) -> FloatArray:
    state = _combine(STAGE_WEIGHTS[stage], stages)
    state *= h
    state += old
    return state


class Step(NamedTuple):
    """A trial step. Every field has the runs along its last axis. A state ends with the cost."""

    runs: IntArray
    start: FloatArray
    end: FloatArray
    old: FloatArray
    new: FloatArray
    #: The state of the stage before `END_STAGE`, a rougher value of `new`.
    predicted: FloatArray
    #: Those past `END_STAGE` are filled only for interpolation.
    stages: FloatArray

    @property
    def size(self) -> FloatArray:
        return self.end - self.start

    @property
    def end_slope(self) -> FloatArray:
        slope: FloatArray = self.stages[END_STAGE]
        return slope

    def only(self, chosen: BoolArray) -> "Step":
        if chosen.all():
            return self
        return Step._make(np.compress(chosen, field, axis=-1) for field in self)

    def error(self, allowed: FloatArray) -> FloatArray:
        """Return each run's error as a multiple of what is allowed; infinite if not finite."""
        fifth = _combine(FIFTH_ORDER_ERROR, self.stages) / allowed
        third = _combine(THIRD_ORDER_ERROR, self.stages) / allowed
        fifth_squared = (fifth**2).sum(axis=0)
        third_squared = (third**2).sum(axis=0)
        blend = np.sqrt(fifth_squared + THIRD_ORDER_SHARE * third_squared + TINY)
        error: FloatArray = self.size * fifth_squared / blend
        finite = np.isfinite(error + self.end_slope.sum(axis=0))
        error[~finite] = np.inf
        return error

    def limited_by_stability(self, scale: FloatArray) -> BoolArray:
        """Return which runs look stiff. `scale` makes the states comparable.

        The last two stages share a time. So the gap between their rates, over the gap between
        their states, estimates the fastest rate of the loop. The cost feeds nothing back.
        """
        rate_gaps = self.end_slope - self.stages[END_STAGE - 1]
        state_gaps = self.new - self.predicted
        rate_gap = np.abs(rate_gaps[:-1] / scale[:-1]).max(axis=0)
        state_gap = np.abs(state_gaps[:-1] / scale[:-1]).max(axis=0)
        limited: BoolArray = self.size * rate_gap > _NEAR_STABILITY_LIMIT * state_gap
        return limited


def take_step(
    rate: Rate,
    runs: IntArray,
    start: FloatArray,
    end: FloatArray,
    state: FloatArray,
    slope: FloatArray,
) -> Step:
    """Step each run from its `start` to its `end`. `slope` is the rate at `state`."""
    h = end - start
    stages = np.empty((len(NODES), *state.shape))
    stages[0] = slope
    for stage in range(1, END_STAGE):
        predicted = _stage_state(stage, state, h, stages)
        stages[stage] = rate(start + NODES[stage] * h, predicted, runs)
    new = _stage_state(END_STAGE, state, h, stages)
    stages[END_STAGE] = rate(end, new, runs)
    return Step(runs, start, end, state, new, predicted, stages)


def _interpolant_terms(step: Step, rate: Rate) -> list[FloatArray]:
    """Return the terms p of the interpolant, at the price of three more stages.

    At the share s of the step, y = old + s (p0 + (1 - s) (p1 + s (p2 + (1 - s) (p3 + ...)))).
    """
    h = step.size
    stages = step.stages
    for stage in range(END_STAGE + 1, len(stages)):
        state = _stage_state(stage, step.old, h, stages)
        stages[stage] = rate(step.start + NODES[stage] * h, state, step.runs)
    change = step.new - step.old
    # These three make the cubic that has the right state and slope at both ends.
    cubic = [change, h * stages[0] - change, 2 * change - h * (stages[0] + step.end_slope)]
    higher = h * _combine(INTERPOLANT_WEIGHTS, stages)
    return [*cubic, *higher]


def record(step: Step, rate: Rate, times: FloatArray, path: FloatArray) -> None:
    """Fill `path[:, run, i]`, without the cost, for each `times[i]` in that run's (start, end]."""
    first = np.searchsorted(times, step.start, "right")
    counts = np.searchsorted(times, step.end, "right") - first
    due = counts > 0
    if not due.any():
        return
    step = step.only(due)
    first = first[due]
    counts = counts[due]

    # All samples stand in one row, run after run. Each has a column of the step, and a time.
    columns = np.repeat(np.arange(len(counts)), counts)
    samples_before = np.cumsum(counts) - counts
    time_indices = np.arange(len(columns)) + np.repeat(first - samples_before, counts)
    share = (times[time_indices] - step.start[columns]) / step.size[columns]

    terms = _interpolant_terms(step, rate)
    factors = (share, 1 - share)
    values = np.zeros((len(path), len(columns)))
    for i in reversed(range(len(terms))):
        values += np.repeat(terms[i][:-1], counts, axis=1)
        values *= factors[i % 2]
    values += np.repeat(step.old[:-1], counts, axis=1)
    path[:, step.runs[columns], time_indices] = values
