"""Compile exported code, and call it."""

import ctypes
import os
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..arrays import FloatArray
from ..controllers.c_program import filled, template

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


def compile_library(source: Path, compiler: str | None, flags: Sequence[str]) -> Library:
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
