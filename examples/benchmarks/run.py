"""Run all benchmarks, or those named: python examples/benchmarks/run.py [name ...]"""

import sys

import engineering
import exported
import lifting
import loops
import predictive
import quality
import regions
from random_mpc.benchmark import mpc_random

BENCHMARKS = {
    work.__name__: work
    for work in (
        lifting.closure,
        lifting.growth,
        lifting.flow,
        lifting.importing,
        loops.constant_gain,
        loops.scheduled,
        loops.lost_starts,
        loops.sampled_loop,
        loops.explicit,
        loops.harmonics,
        quality.prediction,
        quality.control,
        engineering.physical,
        predictive.mpc_cost,
        predictive.mpc_speed,
        predictive.mpc_growth,
        predictive.mpc_horizon,
        predictive.mpc_solvers,
        mpc_random,
        regions.attraction,
        exported.c_speed,
        exported.c_size,
    )
}

if __name__ == "__main__":
    names = sys.argv[1:] or list(BENCHMARKS)
    if unknown := set(names) - BENCHMARKS.keys():
        sys.exit(f"unknown benchmarks {sorted(unknown)}. The choices are {list(BENCHMARKS)}.")
    for name in names:
        BENCHMARKS[name]()
