"""`export_c`: check the law and its sample time, and write its files."""

import os
import re
from pathlib import Path

from ..controllers.controller import Controller, design_of
from ..controllers.law import Law
from ..controllers.local_loop import require_stable_when_sampled
from ..controllers.real_time import read_period
from ..errors import DesignError
from .code import CCode
from .files import write_generated
from .ranges import ReferenceLimits
from .source import write_files

# C promises 31 significant characters in an external name, and the suffix takes 5.
_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,25}")
# A header with one of these names would hide the C library's.
_STANDARD_HEADERS = re.compile(
    r"assert|complex|ctype|endian|errno|features|fenv|float|inttypes|limits|locale|math|memory"
    r"|setjmp|signal|std(arg|bool|def|int|io|lib)|strings?|time|wchar",
    re.IGNORECASE,
)


def _read_name(name: object) -> str:
    if not isinstance(name, str) or not _NAME.fullmatch(name):
        raise ValueError(
            f"name is {name!r}, but it starts the names in C. Give up to 26 letters, digits and "
            "underscores, with a letter first."
        )
    if _STANDARD_HEADERS.fullmatch(name):
        raise ValueError(f"{name}.h would hide a header of the C library. Give another name.")
    return name


def _read_sample_time(policy: Law, sample_time: float | None) -> float:
    if policy.states and not policy.dt and sample_time is None:
        raise DesignError(
            "this continuous law has a state of its own, which must be advanced from sample to "
            "sample. Give the time between them as sample_time."
        )
    period = read_period(policy, sample_time)
    if policy.dt is True:
        period = 1.0  # its integrators count samples
    if period:
        require_stable_when_sampled(policy, period)
    return period


def export_c(
    law: Controller,
    folder: str | os.PathLike[str],
    *,
    name: str = "controller",
    sample_time: float | None = None,
    reference_limits: ReferenceLimits | None = None,
) -> CCode:
    """Write a controller as C99, in NAME.h and NAME.c.

    The code needs only math.h and string.h. It allocates nothing, has no mutable globals, and
    every loop has a fixed bound. The header lists the signals, the memory and the status codes.
    Exporting needs no compiler, and the same law gives the same bytes.

    Parameters
    ----------
    law : Controller
    folder : str or path
        It is made if need be. Only files that `export_c` wrote, and nobody edited, are replaced.
    name : str, optional
        It starts the files' names, and `NAME_state`, `NAME_init` and `NAME_step`.
    sample_time : float, optional
        A continuous law with integrators or an estimator needs it, and runs as in `law.start`.
    reference_limits : dict, optional
        Maps a reference's name to the (low, high) that the code covers. Beyond that it uses the
        nearest reference, and returns a status. A narrow range makes a scheduled law smaller.
        Default, also for a side that is None: a range around the operating point in which the
        sampled loop is stable. The result and the header state it.

    Returns
    -------
    CCode

    Raises
    ------
    DesignError
        If the sampled loop is not stable at the operating point, or within `reference_limits`.
    FileExistsError
        If someone else's file is in the way.

    Examples
    --------
    >>> from tempfile import TemporaryDirectory
    >>> from koopman_control import jacobian_lqr, polysys
    >>> law = jacobian_lqr(polysys("x' = x^3 + u", inputs=["u"]), 1, 1)
    >>> with TemporaryDirectory() as folder:
    ...     code = export_c(law, folder, name="cart")
    >>> code.header.name, code.source.name
    ('cart.h', 'cart.c')
    """
    design = design_of(law)
    name = _read_name(name)
    if not isinstance(design.policy, Law):
        raise DesignError("this law has no C form. Export a law that one of the designs returned.")
    period = _read_sample_time(design.policy, sample_time)
    files = write_files(design, design.policy, name, period, reference_limits)
    code = CCode(design, Path(folder).absolute() / name, period, files)
    write_generated({code.header: files.header, code.source: files.source})
    return code
