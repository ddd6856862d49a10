"""Model predictive control as it runs: its problem, its solvers and its block."""
