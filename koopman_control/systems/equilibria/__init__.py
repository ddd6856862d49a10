"""Points at which the true plant rests. Throughout, v = (x, u) is a state with its input.

`residual.py` says what rest is, and `newton.py` finds it. A point that a user gives is read and
made exact in `operating_point.py`. To compute one, start at `find.py`.
"""
