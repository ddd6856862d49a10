"""Exported files as users see them, and how they are compiled and run as a law."""

import ctypes
import os
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..algebra.printing import numbers
from ..arrays import FloatArray, IntArray, Time
from ..controllers.c_program import filled, template
from ..controllers.controller import Controller, Design
from ..controllers.fallbacks import Reporter
from ..controllers.policy import FALLBACKS, SMALL_BATCH, Actuator, Policy
from ..numeric.differences import Derivative
from .source import Files

# --------------------------------------------------------------------------------------------------
# Compile exported code, and call it.

_COMPILERS = ("cc", "gcc", "clang")
# A compiler's first errors name the cause. The rest follow from them.
_MOST_CHARACTERS = 2000


class Library:
    """A compiled controller. It holds its own bytes, so that it can travel to other processes."""

    def __init__(self, binary: bytes, name: str) -> None:
        self._binary = binary
        self._name = name
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            path = Path(folder, "controller.so")
            path.write_bytes(binary)
            loaded = ctypes.CDLL(str(path))
        self._step = loaded[f"{name}_step"]
        self._step.argtypes = [ctypes.c_void_p] * 3
        sizes = (ctypes.c_int * 3).in_dll(loaded, "koopman_control_sizes")
        self._doubles, self.measurements, self.inputs = list(sizes)

    def __reduce__(self) -> tuple[type["Library"], tuple[bytes, str]]:
        return Library, (self._binary, self._name)

    def __deepcopy__(self, memo: dict[int, object]) -> "Library":
        return self  # nothing in it changes

    def step(self, kept: FloatArray, signals: FloatArray) -> tuple[FloatArray, FloatArray, int]:
        """Return u, the lasting part of the state after the step, and the status."""
        state = np.zeros(self._doubles)
        state[: len(kept)] = kept
        measurements = np.empty(self.measurements)
        measurements[:] = signals
        u = np.empty(self.inputs)
        status: int = self._step(state.ctypes.data, measurements.ctypes.data, u.ctypes.data)
        return u, state[: len(kept)].copy(), status


def _command(compiler: str | None) -> list[str]:
    chosen = [compiler] if compiler else shlex.split(os.environ.get("CC", ""))
    for command in [chosen] if chosen else [[name] for name in _COMPILERS]:
        if shutil.which(command[0]):
            return command
    raise FileNotFoundError(
        f"found no C compiler named {' or '.join(chosen[:1] or _COMPILERS)}. Install one, or give "
        "its path as compiler."
    )


def _compile_library(source: Path, compiler: str | None, flags: Sequence[str]) -> Library:
    if isinstance(flags, str):
        raise TypeError('flags must be a list, such as ["-O2", "-g"].')
    command = _command(compiler)
    with tempfile.TemporaryDirectory() as folder:
        sizes = Path(folder, "sizes.c")
        binary = Path(folder, "controller.so")
        sizes.write_text(
            filled(template(__file__, "sizes.c"), name=source.stem, PREFIX=source.stem.upper())
        )
        options = ["-std=c99", "-shared", "-fPIC", "-iquote", str(source.parent), *flags]
        files = [str(source), str(sizes), "-o", str(binary), "-lm"]
        run = subprocess.run([*command, *options, *files], capture_output=True, errors="replace")
        if run.returncode:
            raise RuntimeError(f"{source} does not compile:\n{run.stderr[:_MOST_CHARACTERS]}")
        return Library(binary.read_bytes(), source.stem)


# --------------------------------------------------------------------------------------------------
# Compiled code as a policy.


class CompiledPolicy(Policy):
    """The state w is the lasting part of the C state, and the count of steps with a status.

    With no sample time the law is static, and each call starts from a new C state.
    """

    batch_size = SMALL_BATCH

    def __init__(self, library: Library, design: Design, period: float, kept: int) -> None:
        law = design.policy
        self._library = library
        self._reporter = Reporter()
        self.dt = law.dt or period
        self.take_signals_of(law)
        if self.dt:
            self.states = (*[f"memory[{i}]" for i in range(kept)], FALLBACKS)

    def _run(self, w: FloatArray, y: FloatArray, r: FloatArray) -> tuple[FloatArray, FloatArray]:
        if y.ndim > 1:
            inputs, states = zip(*[self._run(*run) for run in zip(w.T, y.T, r.T)])
            return np.transpose(inputs), np.transpose(states)
        u, kept, status = self._library.step(w[:-1], np.concatenate([y, r]))
        if status and y.any():  # `interconnect` starts from zeros, which no plant gave
            self._reporter.report(
                f"the compiled controller returned the status {status}, which its header explains, "
                f"at the measurements {numbers(y)}."
            )
        if not self.states:
            return u, w
        fallbacks = w[-1] + 1 if status else w[-1]
        return u, np.append(kept, fallbacks)

    def output(self, t: Time, w: FloatArray, y: FloatArray, r: FloatArray) -> FloatArray:
        return self._run(w, y, r)[0]

    def update(
        self, t: Time, w: FloatArray, y: FloatArray, r: FloatArray, u: FloatArray
    ) -> FloatArray:
        return self._run(w, y, r)[1] if self.states else w

    def step(
        self, t: Time, w: FloatArray, y: FloatArray, r: FloatArray, actuator: Actuator | None = None
    ) -> tuple[FloatArray, FloatArray]:
        u, after = self._run(w, y, r)
        if actuator is None:
            return u, after
        u, measured = actuator(u)
        # An output with feed-through is only known once u is, and does not change u.
        return u, after if np.array_equal(measured, y) else self.update(t, w, measured, r, u)

    def fallbacks(self, w: FloatArray) -> IntArray:
        return w[-1].astype(int) if self.states else super().fallbacks(w)

    def derivative(
        self, t: float, w: FloatArray, y: FloatArray, r: FloatArray, u: FloatArray
    ) -> Derivative:
        if self.states:
            raise ValueError(
                "compiled code has no linearisation. Analyse the law that it came from."
            )
        return super().derivative(t, w, y, r, u)


# --------------------------------------------------------------------------------------------------
# Exported files, as users see them.


class CCode:
    """The files that `export_c` wrote. Print it to see how they are to be run.

    Attributes
    ----------
    header, source : pathlib.Path
    """

    header: Path
    source: Path

    def __init__(self, design: Design, stem: Path, period: float, files: Files) -> None:
        self.header = stem.with_suffix(".h")
        self.source = stem.with_suffix(".c")
        self._design = design
        self._period = period
        self._kept = files.kept
        self._notes = files.notes

    def load(self, *, compiler: str | None = None, flags: Sequence[str] = ("-O2",)) -> Controller:
        """Compile the files as they are on the disk, and return a law that runs that code.

        Pass it to `compare`, to verify what you will ship. Steps with a status other than 0 count
        as its `fallbacks`.

        Parameters
        ----------
        compiler : str, optional
            One that takes GCC's options. Default: that in the variable CC, or cc, gcc or clang.
        flags : list of str, optional
        """
        library = _compile_library(self.source, compiler, flags)
        policy = CompiledPolicy(library, self._design, self._period, self._kept)
        title = f"{self._design.title}, compiled from {self.source.name},"
        return Controller(replace(self._design, policy=policy, title=title, bound=None))

    def __repr__(self) -> str:
        opening = f"{self._design.title} as C, in {self.header.name} and {self.source.name}"
        return "\n".join([opening, *self._notes])
