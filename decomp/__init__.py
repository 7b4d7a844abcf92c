"""Stochastic programs from one Pyomo node model, solved by decomposition over MPI."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from decomp.errors import DecompError, InputError, InputWarning
from decomp.exhibits import Curve, Study, Table, Timeline

# Loaded on first use, so that `decomp --help` needs neither Pyomo nor NumPy.
_LAZY = {
    "read_table": "decomp.formats.tables",
    "read_text": "decomp.formats.text",
}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'decomp' has no attribute {name!r}")
    return getattr(import_module(_LAZY[name]), name)
