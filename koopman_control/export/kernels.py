"""CasADi functions as static C functions that take plain arrays.

CasADi writes each function with an interface for loading it at run time. Firmware needs none of
that, so only the static definitions that a kernel reaches are kept.
"""

import re
from collections.abc import Mapping
from typing import NamedTuple

import casadi as ca

_OPTIONS: dict[str, str | bool] = {
    "casadi_int": "int",
    "verbose": False,
    "static_aux": True,
    "with_export": False,
}
_DEFINITION = re.compile(r"^static [^=({;]*?\b(casadi_\w+)\s*[\[(]", re.MULTILINE)
_ENTRY = re.compile(
    r"^int \w+\(const casadi_real\*\* arg.*\n +return (casadi_f\d+)\(", re.MULTILINE
)
_NAME = re.compile(r"\bcasadi_\w+")
_ARGUMENTS = "casadi_int* iw, casadi_real* w, int mem) {\n"
_MAYBE_UNUSED = "  (void)arg; (void)res; (void)iw; (void)w; (void)mem;\n"
_SPARE_POINTER = re.compile(r"^ *w_scratch ?=.*;$", re.MULTILINE)  # it is set, and may go unused
# CasADi keeps the factors of LDL' on the stack, which is small on a microcontroller.
_FACTORS = re.compile(r"casadi_real lt\[(\d+)\], d\[(\d+)\], w\[(\d+)\];")
# Any other array of doubles on the stack would be missing from the header's figure.
_LOCAL_ARRAY = re.compile(r"^ +casadi_real [^(=\n]*\[\d+\]", re.MULTILINE)
_LOCALS = re.compile(r"^  casadi_real ([aw]\d.*|\*.*);$", re.MULTILINE)

# The stack of a call: this much for its frame, and a double for each local variable.
_FRAME_BYTES = 128
_DOUBLE_BYTES = 8


class Kernels(NamedTuple):
    source: str
    #: The doubles and the ints that the state must lend them, and about the stack that they need.
    work: int
    indices: int
    stack_bytes: int


def _definitions(dump: str) -> dict[str, str]:
    """Return the text of each static function and table, in their order."""
    found = {}
    for start in _DEFINITION.finditer(dump):
        depth = 0
        for brace in re.compile("[{}]").finditer(dump, start.end()):
            depth += 1 if brace[0] == "{" else -1
            if not depth:
                break
        found[start[1]] = dump[start.start() : dump.index("\n", brace.start()) + 1]
    return found


def _stack_bytes(name: str, definitions: Mapping[str, str], known: dict[str, int]) -> int:
    """Return the deepest stack of a definition. `known` gains all those that it reaches."""
    if name not in known:
        text = definitions[name]
        used = {other for other in _NAME.findall(text) if other in definitions} - {name}
        deepest = max((_stack_bytes(other, definitions, known) for other in used), default=0)
        variables = sum(line.count(",") + 1 for line in _LOCALS.findall(text))
        known[name] = _FRAME_BYTES + _DOUBLE_BYTES * variables + deepest
    return known[name]


def _wrapper(name: str, function: ca.Function, entry: str) -> str:
    inputs = [f"in{i}" for i in range(function.n_in())]
    outputs = [f"out{i}" for i in range(function.n_out())]
    parameters = [*[f"const double *{x}" for x in inputs], *[f"double *{x}" for x in outputs]]
    return (
        f"static void {name}(state *s, {', '.join(parameters)})\n{{\n"
        f"    const double *arg[{function.sz_arg()}] = {{{', '.join(inputs)}}};\n"
        f"    double *res[{function.sz_res()}] = {{{', '.join(outputs)}}};\n"
        f"    {entry}(arg, res, s->indices, s->work, 0);\n}}\n"
    )


def _require_known_form(is_known: bool, what: str) -> None:
    if not is_known:
        raise RuntimeError(
            f"this version of CasADi writes {what} in a form that export_c does not know, so the "
            "code or its stated memory would be wrong. Use CasADi 3.8, and report this."
        )


def write_kernels(functions: Mapping[str, ca.Function]) -> Kernels:
    """Return a C function `name(state, inputs..., outputs...)` for each. No two may overlap."""
    generator = ca.CodeGenerator("kernels", _OPTIONS)
    for function in functions.values():
        generator.add(function)
    dump = generator.dump()
    definitions = _definitions(dump)
    entries = _ENTRY.findall(dump)
    _require_known_form(
        len(entries) == len(functions) and set(entries) <= set(definitions), "functions"
    )
    reached: dict[str, int] = {}
    stack = max(_stack_bytes(entry, definitions, reached) for entry in entries)
    source = "\n".join(text for name, text in definitions.items() if name in reached)
    _require_known_form(_ARGUMENTS in source, "arguments")
    source = source.replace(_ARGUMENTS, _ARGUMENTS + _MAYBE_UNUSED)
    source = _SPARE_POINTER.sub(r"\g<0> (void)w_scratch;", source)

    work = max(function.sz_w() for function in functions.values())
    factors = max((sum(map(int, sizes)) for sizes in _FACTORS.findall(source)), default=0)
    source = _FACTORS.sub(rf"casadi_real *lt = w + {work}, *d = lt + \1, *w = d + \2;", source)
    _require_known_form(not _LOCAL_ARRAY.search(source), "arrays on the stack")
    wrappers = [
        _wrapper(name, function, entry)
        for (name, function), entry in zip(functions.items(), entries, strict=True)
    ]
    indices = max(function.sz_iw() for function in functions.values())
    return Kernels("\n".join([source, *wrappers]), work + factors, indices, stack)
