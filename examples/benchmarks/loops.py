"""Speed of closed-loop studies, explicit schedules and harmonic sweeps.

Each peer gets the loosest tolerance at which it meets our stated accuracy on a sample of the
work, and is then timed on all of it.
"""

import control as ct
import numpy as np
from common import physical_problem, problem, report, timed
from scipy.integrate import solve_ivp

import koopman_control as kc

T = np.linspace(0, 30, 301)


def loosest(run, cases, truths):
    """Return the loosest solver options at which `run` is right to 1e-6 on the cases."""
    for rtol in 10.0 ** -np.arange(3, 12, 0.5):
        options = {"rtol": rtol, "atol": rtol / 1000}
        errors = (
            np.abs(run(case, options) - truth).max() / np.abs(truth).max()
            for case, truth in zip(cases, truths)
        )
        if all(error <= 1e-6 for error in errors):
            return options
    raise RuntimeError("the peer does not agree with our result")


def race(work, name, law, peer, count, target):
    _, plant, _ = problem("iacob")
    starts = np.random.default_rng(0).uniform(-1.5, 1.5, (count, 4))
    repeat = 20 if count == 1 else 2
    ours, result = timed(lambda: kc.compare(plant, law, T, starts, R=0.1), repeat)
    options = loosest(peer, starts[:20], result.cost["law"])
    theirs, costs = timed(
        lambda: [peer(start, options) for start in starts], 5 if count == 1 else 1
    )
    gap = np.abs(costs / result.cost["law"] - 1).max()
    report(work, name, ours, theirs, target, f"Peer rtol {options['rtol']:.0e}, cost gap {gap:.0e}")


def constant_gain():
    _, plant, model = problem("iacob")
    law = kc.lqr(model, 1, 0.1, schedule=False)
    meter = ct.nlsys(
        lambda t, x, v, p: v[:4] @ v[:4] + 0.1 * v[4] ** 2,
        None,
        states=1,
        inputs=[*plant.state_labels, "u"],
        outputs="cost",
    )
    loop = ct.interconnect([plant, law, meter], inputs=[], outputs=["cost", "u"])

    def peer(start, options):
        return ct.input_output_response(loop, T, 0, [*start, 0], solve_ivp_kwargs=options).y[0, -1]

    race("compare, constant gain, one start", "interconnect", law, peer, 1, 5)
    race("compare, constant gain, 1,000 starts", "interconnect in a loop", law, peer, 1000, 200)


def scheduled():
    _, plant, model = problem("iacob")
    A, Q = model.A, model.C.T @ model.C

    def rate(t, state):
        x = state[:4]
        u = -ct.lqr(A, model.B(x), Q, 0.1)[0] @ model.phi(x)
        return [*plant.dynamics(t, x, u), x @ x + 0.1 * u @ u]

    def peer(start, options):
        return solve_ivp(rate, T[[0, -1]], [*start, 0], t_eval=T, **options).y[-1, -1]

    race(
        "compare, bare scheduled LQR, 200 starts",
        "solve_ivp with control.lqr",
        kc.lqr(model, 1, 0.1, safeguard=False),
        peer,
        200,
        5,
    )


def lost_starts():
    entry, plant, task = physical_problem("cartpole")
    law = kc.jacobian_lqr(plant, **task)
    starts = np.random.default_rng(0).uniform(-1, 1, (200, 4)) * [2, 1, 1.3, 1]
    span = [0, entry["horizon"]]
    ours, result = timed(lambda: kc.compare(plant, law, span, starts, **task), 2)
    home = result.recovered["law"]

    def rate(t, state):
        x = state[:4]
        u = -law.K @ x
        return [*plant.dynamics(t, x, u), x @ task["Q"] @ x + u @ task["R"] @ u]

    def bound(t, state):
        return 1e6 - np.abs(state[:4]).max()

    bound.terminal = True

    def peer(start, options):
        solution = solve_ivp(rate, span, [*start, 0], events=bound, **options)
        return np.inf if solution.status else solution.y[-1, -1]

    options = loosest(peer, starts[home][:20], result.cost["law"][home])
    theirs, costs = timed(lambda: [peer(start, options) for start in starts], 1)
    agreed = np.count_nonzero(np.isinf(costs) == result.diverged["law"])
    note = f"{home.sum()} recover. The peer agrees on which diverge in {agreed} of 200"
    report("compare, 200 starts of a cart-pole", "solve_ivp to the bound", ours, theirs, 10, note)


def sampled_loop():
    entry, _, task = physical_problem("cartpole")
    plant = kc.polysys(
        entry["equations"], inputs=entry["inputs"], params=entry["params"], outputs=["x", "th"]
    )
    feedback = kc.jacobian_lqr(plant, **task, integral_action={"x": 1})
    law = kc.output_feedback(feedback, kc.estimator(kc.lift(plant, degree=1), 1, 1e-3))
    period, samples, start = 0.01, 1000, [0, 0, 0.2, 0]
    times = np.linspace(0, period * samples, 101)
    ours, result = timed(lambda: kc.compare(plant, law, times, start, sample_time=period, **task))

    def rate(t, state, u):
        x = state[:4]
        return [*plant.dynamics(t, x, u), x @ task["Q"] @ x + u @ task["R"] @ u]

    def peer(start, options):
        step = law.start(period)
        state = np.array([*start, 0.0])
        for _ in range(samples):
            u = step(state[[0, 2]])
            state = solve_ivp(rate, (0, period), state, args=(u,), **options).y[:, -1]
        return state[-1]

    options = loosest(peer, [start], result.cost["law"])
    theirs, cost = timed(lambda: peer(start, options))
    report(
        "compare, 1,000 samples with an estimator and an integrator",
        "law.start with solve_ivp at each sample",
        ours,
        theirs,
        3,
        f"Cost gap {abs(cost / result.cost['law'][0] - 1):.0e}",
    )


def explicit():
    regions = {"iacob": [(-1.6, 1.6)] * 4, "f8_stall": [(-0.1, 0.65), (-1, 0.1), (-3, 0.5)]}
    for name, region in regions.items():
        entry, plant, model = problem(name)
        q, r, x = entry["q"], entry["r"], np.array(entry["initial_states"][0], dtype=float)
        law = kc.lqr(model, q, r)
        table = kc.explicit_schedule(law, region)
        frozen = model.ss(x)
        A, B, Q = frozen.A - 0.01 * np.eye(frozen.nstates), frozen.B, q * frozen.C.T @ frozen.C
        # The small shift only lets control.lqr succeed on the F-8's neutral lifted modes.
        ours = timed(lambda table=table, x=x: [table(x) for _ in range(1000)], 5)[0] / 1000
        theirs = timed(lambda data=(A, B, Q, r): [ct.lqr(*data) for _ in range(100)], 5)[0] / 100
        costs = kc.compare(
            plant,
            {"law": law, "table": table},
            [0, entry["horizon"]],
            entry["initial_states"],
            Q=q,
            R=r,
        ).cost
        gap = np.abs(costs["table"] / costs["law"] - 1).max()
        report(
            f"One call of the explicit schedule, {name}",
            "control.lqr",
            ours,
            theirs,
            15,
            f"Cost within {gap:.2%} (target 1%)",
        )


def harmonics():
    model = kc.lift(
        kc.polysys({"x1": "x2", "x2": "-x1 - 0.2 x2 + u", "x3": "-x3 + x1^3"}, inputs="u")
    )
    omega = np.geomspace(0.1, 3, 200)
    ours, result = timed(lambda: kc.harmonic_response(model, omega, 0.5))

    def peer(w, options):
        def rate(t, x):
            return [x[1], -x[0] - 0.2 * x[1] + 0.5 * np.cos(w * t), -x[2] + x[0] ** 3]

        t = 2 * np.pi / w * (np.ceil(180 * w / (2 * np.pi)) + np.arange(32) / 32)
        return (
            np.fft.rfft(solve_ivp(rate, (0, t[-1]), [0, 0, 0], t_eval=t, **options).y[2])[1:4] / 16
        )

    options = loosest(peer, omega[::40], result.coefficients[2, 1:, ::40].T)
    theirs, _ = timed(lambda: [peer(w, options) for w in omega], 1)
    report("harmonic_response, 200 frequencies", "solve_ivp to steady state", ours, theirs, 100)
