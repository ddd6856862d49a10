"""The tolerances that the layers share, each a share of the size that it is compared with.

Take the one whose meaning fits. A module names a tolerance of its own only where it means
something else, such as the step at which an iteration ends.
"""

import numpy as np

#: The relative spacing of floats, 2.2e-16.
EPSILON = float(np.finfo(float).eps)

#: The error of a value that took a handful of operations: a few units in its last place.
LAST_DIGITS = 1e-15

#: The error of an evaluated equation or a long sum, beside its terms: some fifty such units.
ROUNDING = 1e-14

#: The error of a result whose factors come from a solver themselves, such as an eigenvector or a
#: least-squares fit. A sum this far below its terms has cancelled.
CANCELLATION = 1e-12

#: A direction this much weaker than the others is none, once the matrix is scaled. A rank is a
#: verdict on computed entries, so this leaves them six digits of error. It is well above
#: `CANCELLATION`, so that what is weak is not mistaken for what has cancelled.
RANK_TOLERANCE = 1e-10

#: Near the least float. As a floor or a summand it keeps 0 / 0 and log(0) out, and changes no
#: other value.
TINY = 1e-300
