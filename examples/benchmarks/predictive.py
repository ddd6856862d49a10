"""MPC: its cost, its speed beside do-mpc, its horizon, and the choice of its solver."""

import time
import warnings

import casadi as ca
import numpy as np
import peers
from common import PLANTS, physical_problem, problem, report, timed
from scipy.integrate import solve_ivp

import koopman_control as kc
from koopman_control.controllers.mpc.quadratic_program import Program

# The number of intervals that `mpc` chooses on these plants, and that the peers get too.
INTERVALS = 30
HORIZONS = (1, 5, 20)


def limited_law(name, limited=True, **options):
    entry, plant, task = physical_problem(name)
    if limited:
        task |= {key: entry[key] for key in ("input_limits", "state_limits")}
    model = kc.lift(plant, degree=entry["degree"])
    return entry, plant, task, kc.mpc(model, sample_time=entry["sample_time"], **task, **options)


def scored(entry, limited):
    """Return the starts that have a best known cost, and those costs."""
    best = np.array(entry["cost_with_limits" if limited else "cost"]["best_known"], dtype=float)
    known = np.isfinite(best)
    return np.array(entry["initial_states"], dtype=float)[known], best[known]


def mpc_cost():
    for name in PLANTS:
        for limited in (False, True):
            entry, plant, task, law = limited_law(name, limited)
            starts, best = scored(entry, limited)
            result = kc.compare(plant, law, [0, entry["horizon"]], starts, **task)
            ratios = result.cost["law"] / best
            print(
                f"{name}, {'with' if limited else 'no'} limits: median {np.median(ratios):.4f}, "
                f"worst {ratios.max():.4f}, loses {np.count_nonzero(~result.recovered['law'])}, "
                f"passes a limit by {result.violation['law'].max():.2%}",
                flush=True,
            )


def closed_loop(step, entry, plant, task, state):
    """Return the time of each step of a run, and the run's cost."""
    xe, ue = task["operating_point"]
    seconds = []
    state = np.append(state, 0)

    def rates(t, both, u):
        x = both[:-1]
        cost = (x - xe) @ task["Q"] @ (x - xe) + (u - ue) @ task["R"] @ (u - ue)
        return np.append(plant.dynamics(t, x, u), cost)

    for _ in range(round(entry["horizon"] / entry["sample_time"])):
        begun = time.perf_counter()
        u = step(state[:-1])
        seconds.append(time.perf_counter() - begun)
        sample = [0, entry["sample_time"]]
        state = solve_ivp(rates, sample, state, "LSODA", args=(u,), rtol=1e-9, atol=1e-12).y[:, -1]
    return np.array(seconds), state[-1]


def mpc_speed():
    for name in ("f8", "cartpole", "cstr", "quadrotor"):
        setup, (entry, plant, task, law) = timed(lambda name=name: limited_law(name), repeat=1)
        state = scored(entry, True)[0][2]
        peer = peers.do_mpc_law(entry, plant, task, INTERVALS)
        ours, cost = closed_loop(law.start(), entry, plant, task, state)
        theirs, their_cost = closed_loop(peer(state), entry, plant, task, state)
        note = (
            f"Worst step {ours.max():.2g} s against {theirs.max():.2g} s; cost "
            f"{cost / their_cost:.4f} of theirs; set up in {setup:.2g} s."
        )
        report(f"MPC's median step, {name}", "do-mpc", *map(np.median, (ours, theirs)), 10, note)
        if name != "quadrotor":  # which takes it many minutes
            begun = time.perf_counter()
            peers.control_optimal_solve(entry, plant, task, INTERVALS, state)
            cold = time.perf_counter() - begun
            print(f"    From cold {ours[0]:.2g} s, and control.optimal {cold:.2g} s.", flush=True)


def mpc_growth():
    for intervals in (30, 120, 480):
        entry, plant, task, law = limited_law("cartpole", horizon=intervals)
        seconds, _ = closed_loop(law.start(), entry, plant, task, entry["initial_states"][2])
        print(f"{intervals} intervals: {1e6 * np.median(seconds) / intervals:.0f} µs each")


def _worst_ratio(model, plant, task, times, starts, best, **options):
    try:
        law = kc.mpc(model, **task, **options)
    except kc.DesignError:
        return np.inf
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a horizon this short may find no plan
        result = kc.compare(plant, law, times, starts, **task)
    return np.where(result.recovered["law"], result.cost["law"] / best, np.inf).max()


def _horizon_cases():
    for name in ("slow_manifold", "duffing", "iacob"):
        entry, plant, model = problem(name)
        task = {"Q": entry["q"], "R": entry["r"]}
        starts, best = entry["initial_states"], entry["cost"]["best_known"]
        yield name, 0.05, (model, plant, task, [0, entry["horizon"]], starts, best)
    for name in ("f8", "cartpole", "lorenz_pitchfork"):
        entry, plant, task = physical_problem(name)
        model = kc.lift(plant, degree=entry["degree"])
        case = model, plant, task, [0, entry["horizon"]], *scored(entry, False)
        yield name, entry["sample_time"], case


def mpc_horizon():
    print(f"The worst cost over the best known, with {HORIZONS} samples; inf if a start is lost.")
    for name, sample_time, case in _horizon_cases():
        for kind in ("lifted", "jacobian"):
            options = {"sample_time": sample_time, "terminal_cost": kind}
            ratios = [_worst_ratio(*case, horizon=samples, **options) for samples in HORIZONS]
            print(f"    {name}, {kind}: {np.round(ratios, 3)}", flush=True)


def _first_program(name):
    """Return the planner, and its first quadratic program from the hardest start."""
    entry, _, _, law = limited_law(name)
    planner = law._predictive.planner  # the solver has no public interface
    state = scored(entry, True)[0][-1]
    start = planner.start(state, planner.problem.point.u, planner.problem.point)
    values, multipliers, setting = planner.at_rest()
    program = Program(*planner.approximate(values, setting, start, multipliers, 0.0)[:6])
    return planner, program._replace(caps=np.inf * program.caps)  # the peers have only hard rows


QUIET = {
    "qrqp": {"print_iter": False, "print_header": False, "print_info": False},
    "piqp": {"piqp": {"verbose": False}},
    "osqp": {"osqp": {"verbose": False}},
}


def mpc_solvers():
    for name in ("f8", "ballbeam", "pmsm", "quadrotor"):
        planner, program = _first_program(name)
        cold = planner.at_rest().multipliers
        ours, solution = timed(lambda a=(program, cold), solve=planner.solver: solve(*a))
        warm, _ = timed(lambda a=(program, solution.multipliers), solve=planner.solver: solve(*a))
        print(f"{name}: ours {1e3 * ours:.2f} ms from cold, and {1e3 * warm:.2f} ms warm")
        H, A = map(planner.approximate.function.sparsity_out, (0, 2))
        matrices = {"h": ca.DM(H, program.H), "a": ca.DM(A, program.A), "g": program.g}
        matrices |= {"lba": program.lower, "uba": program.upper}
        for plugin, options in QUIET.items():
            solver = ca.conic("peer", plugin, {"h": H, "a": A}, options | {"error_on_fail": False})
            seconds, found = timed(lambda solver=solver, given=matrices: solver(**given))
            error = np.abs(found["x"].full().ravel() - solution.x).max() / np.abs(solution.x).max()
            verdict = "success" if solver.stats()["success"] else "failure"
            print(f"    {plugin}: {1e3 * seconds:.2f} ms, reports {verdict}, off by {error:.1g}")
