"""MPC with its defaults on seeded random problems, against IPOPT. The tests import this too.

`plants` holds the equations, `problems` draws from them, `optimum` solves with IPOPT, `references`
sets the limits and stores the optima, and `benchmark` runs MPC.
"""
