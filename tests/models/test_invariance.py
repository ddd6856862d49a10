"""Models and their views give the same answers in other units, order, names and origin."""

import warnings
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import koopman_control as kc
from tests.coordinates import CHANGES, change
from tests.support import assert_exact, engineering, simulate, system

# Each case is a plant, the degree of its lifting, and an equilibrium (x, u).
CASES = {
    "spring": lambda: (system("x2", "-x1 - 0.03 x2 - x1^3 + u"), 2, ([1.5, 0], [4.875])),
    "cascade": lambda: (
        system("-x1 + u", "-3 x2 + x1^2 + w", "-0.4 x3 + x1 x2", inputs=["u", "w"]),
        None,
        ([0, 0, 0], [0, 0]),
    ),
    "drifting": lambda: (system("0.1 x1", "-x2 - x1^2 + u"), None, ([0, 0], [0])),
    "sampled": lambda: (
        system("0.7 x1 + u", "0.4 x2 - 0.3 x1^2 + 0.2 x1 u", dt=0.1),
        None,
        ([0, 0], [0]),
    ),
    "tora": lambda: (engineering("tora")[0], 1, engineering("tora")[1]["operating_point"]),
}
OMEGA = np.array([0.13, 0.9, 2.7])

every_case = pytest.mark.parametrize("name", CASES)
small_cases = pytest.mark.parametrize("name", ["spring", "cascade", "drifting", "sampled"])
every_change = pytest.mark.parametrize(("kind", "factor"), CHANGES)
# Observables are powers about the origin, so a shift gives another lifting and frozen model.
same_origin = pytest.mark.parametrize(("kind", "factor"), [c for c in CHANGES if c[0] != "origin"])


class Case:
    """A plant after a change of coordinates, with its model and two points."""

    def __init__(self, name, kind, factor):
        source, degree, point = CASES[name]()
        self.change = change(source, kind, factor, seed=len(name))
        self.model = kc.lift(self.change.plant(), degree=degree)
        x, u = (np.array(part, dtype=float) for part in point)
        self.rest = self.change.x(x), self.change.u(u)
        self.away = self.change.x(x + np.linspace(0.3, 0.6, len(x))), self.change.u(u + 0.2)
        self.omega = OMEGA / self.change.time_unit

    def states(self, x):
        """Map rows of states back."""
        back = x[..., np.argsort(self.change.order)]
        return (back - self.change.origin) / self.change.state_units

    def poles(self, values):
        values = values if self.model.plant.dt else values * self.change.time_unit
        return np.sort_complex(np.round(values, 6))

    def response(self, linear):
        """Return the response from the inputs to the states, in the original units."""
        s = np.exp(1j * self.omega * linear.dt) if linear.dt else 1j * self.omega
        # python-control's own evaluation rotates A, which mixes the rounding of its largest entry
        # into all others. Elimination keeps each entry's own accuracy.
        resolvents = s[:, None, None] * np.eye(linear.nstates) - linear.A
        values = linear.C @ np.linalg.solve(resolvents, linear.B[None]) + linear.D
        values = np.moveaxis(values, 0, -1)[np.argsort(self.change.order)]
        return values * (self.change.input_units / self.change.state_units[:, None])[:, :, None]

    def minimal(self, point, linearized):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            small = self.model.minimal_ss(*point, linearized=linearized)
        return small.nstates, len(caught), self.response(small)

    def family(self, respond):
        family = respond(self.model, [self.rest, self.away])
        responses = [self.response(member) for member in family.systems]
        return repr(family).splitlines()[1], family.omega * self.change.time_unit, responses


case = cache(Case)


def pair(name, kind, factor):
    return case(name, kind, factor), case(name, "none", 1)


@cache
def original_family(name, respond):
    return case(name, "none", 1).family(respond)


def assert_close(ours, theirs, rtol=1e-7):
    assert np.shape(ours) == np.shape(theirs)
    np.testing.assert_allclose(ours, theirs, rtol=rtol, atol=1e-9)


@small_cases
@every_change
def test_lift(name, kind, factor):
    ours, theirs = pair(name, kind, factor)
    assert_exact(ours.model, ours.model.plant)
    if kind != "origin":
        assert ours.model.kind == theirs.model.kind
        assert len(ours.model.observables) == len(theirs.model.observables)


@pytest.mark.parametrize("name", ["cascade", "drifting", "sampled"])
@every_change
def test_flow(name, kind, factor):
    ours, theirs = pair(name, kind, factor)
    times, start = 0.1 * np.arange(12), np.linspace(0, 0.8, theirs.model.plant.nstates)[::-1]
    flow = ours.model.flow(times * ours.change.time_unit, ours.change.x(start))[0]
    assert_close(ours.states(flow.T), theirs.model.flow(times, start)[0].T)


@pytest.mark.parametrize("factor", [1e-3, 1e3])
def test_the_flow_of_high_powers_in_other_units(factor):
    source = system("x2", "-x1 - 0.1 x2", "-x3 + x1^3", "x5", "-4 x4 - x5 + x3^2")
    units = np.array([factor, 1, 1, 1, 1])
    model = kc.lift(replace(change(source, "none"), state_units=units).plant())
    times, start = np.linspace(0, 3, 4), np.linspace(0.4, 0.9, 5)
    flow = model.flow(times, start * units)[0] / units[:, None]
    np.testing.assert_allclose(flow, simulate(source, times, 0, start).states, atol=1e-9)


@small_cases
@same_origin
def test_frozen_modes_and_minimal_part(name, kind, factor):
    ours, theirs = pair(name, kind, factor)
    for where in ("rest", "away"):
        new, old = (c.model.modes(*getattr(c, where)) for c in (ours, theirs))
        for mask in ("movable", "seen"):
            assert_close(
                ours.poles(new.eigenvalues[getattr(new, mask)]),
                theirs.poles(old.eigenvalues[getattr(old, mask)]),
            )
        assert sorted(new.order) == sorted(old.order)
        assert new.note.partition(":")[2] == old.note.partition(":")[2]
        new, old = (c.minimal(getattr(c, where), False) for c in (ours, theirs))
        assert new[:2] == old[:2]
        assert_close(new[2], old[2])


@every_case
@every_change
def test_linearisations_at_an_equilibrium(name, kind, factor):
    ours, theirs = pair(name, kind, factor)
    truth = theirs.response(theirs.model.plant.linearize(*theirs.rest, eps=1e-8))
    new, old = ours.minimal(ours.rest, True), theirs.minimal(theirs.rest, True)
    assert new[:2] == old[:2]
    assert_close(new[2], old[2])
    np.testing.assert_allclose(ours.response(ours.model.linearize(*ours.rest)), truth, atol=1e-5)
    new, old = (c.model.modes(*c.rest, linearized=True) for c in (ours, theirs))
    assert_close(
        ours.poles(new.eigenvalues[new.movable]), theirs.poles(old.eigenvalues[old.movable])
    )


def test_linearised_eigenfunctions_at_a_set_point():
    spring = case("spring", "none", 1)
    modes, A = (
        spring.model.modes(*spring.rest, linearized=True),
        spring.model.linearize(*spring.rest).A,
    )
    assert np.linalg.matrix_rank(modes.vectors) == len(A)
    assert_close(modes.vectors @ A, modes.eigenvalues[:, None] * modes.vectors)


def test_linearize_warns_where_powers_cancel():
    model = kc.lift(system("x2", "-(x1 - 3000) - x2 - (x1 - 3000)^5/7 + u"), degree=3)
    with pytest.warns(UserWarning, match="observables cancel"):
        model.linearize([3000, 0])
    assert model.minimal_ss([3000, 0], linearized=True)(1j)[0, 0] == pytest.approx(-1j)


@pytest.mark.parametrize("factor", [1e-3, 1e3])
def test_modes_that_are_all_zero(factor):
    source, options = engineering("quadtank")
    moved = change(source, "time", factor)
    new, old = (
        kc.lift(p, degree=2).modes(*options["operating_point"]) for p in (moved.plant(), source)
    )
    assert sorted(new.order) == sorted(old.order)


@small_cases
@every_change
def test_families(name, kind, factor):
    ours = case(name, kind, factor)
    frozen = [] if kind == "origin" else [kc.frozen_response]
    for respond in [kc.linearized_response, *frozen]:
        new, old = ours.family(respond), original_family(name, respond)
        assert new[0] == old[0]
        assert_close(new[1], old[1], rtol=1e-6)
        assert_close(new[2], old[2])


@pytest.mark.parametrize("name", ["spring", "sampled", "tora"])
@every_change
def test_lpv_bounds(name, kind, factor):
    def relative_bounds(case):
        names = case.model.plant.state_labels + case.model.plant.input_labels
        lows, highs = np.concatenate(case.rest), np.concatenate(case.away)
        lpv = case.model.lpv(scheduling="affine")
        bounds, corner = lpv.bounds(dict(zip(names, zip(lows, highs)))), lpv.mu(*case.away)
        assert ((bounds[:, 0] <= corner) & (corner <= bounds[:, 1])).all()
        return np.sort(bounds / corner[:, None], axis=None)

    new, old = map(relative_bounds, pair(name, kind, factor))
    if kind != "origin":
        assert_close(new, old)


@pytest.mark.parametrize("factor", [1e-3, 1e3])
def test_default_frequencies_of_a_pure_delay(factor):
    source = system("u", "x1", dt=0.1)
    new, old = (
        kc.linearized_response(kc.lift(p), [0, 0]).omega
        for p in (change(source, "time", factor).plant(), source)
    )
    assert_close(new * factor, old)
