"""`-n RANKS`: become the MPI launcher, running this same command."""

from __future__ import annotations

import os
import shutil
import sys
import sysconfig

from decomp import parallel
from decomp.errors import InputError


def launcher() -> str | None:
    """The mpiexec beside this Python, where the mpich wheel puts it, or else the one on PATH."""
    folders = os.pathsep.join([sysconfig.get_path("scripts"), os.environ.get("PATH", os.defpath)])
    return shutil.which("mpiexec", path=folders) or shutil.which("mpirun", path=folders)


def terminal_width() -> int | None:
    """Of the terminal that shows the log, which a launcher hides from its ranks."""
    if "DECOMP_TERMINAL" in os.environ:
        return int(os.environ["DECOMP_TERMINAL"])
    if os.isatty(2) and os.environ.get("TERM") != "dumb":
        return os.get_terminal_size(2).columns or 80
    return None


def on_ranks(ranks: int | None) -> None:
    """Return only in a process that is one of so many ranks."""
    launched = parallel.launched_size()
    if ranks is None or ranks == launched:
        return
    if launched > 1 or "DECOMP_RANKS" in os.environ:
        raise InputError(f"-n {ranks}: a launcher has already started {launched} rank(s). Drop -n.")
    program = launcher()
    if program is None:
        raise InputError(
            f"-n {ranks} needs an MPI launcher, and there is no mpiexec. Load your cluster's MPI "
            "module, or install the extra [mpich]."
        )
    environment = {
        # Open MPI refuses more ranks than cores unless told.
        "OMPI_MCA_rmaps_base_oversubscribe": "1",
        "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
        **os.environ,
        "DECOMP_RANKS": str(ranks),
    }
    if width := terminal_width():
        environment["DECOMP_TERMINAL"] = str(width)
    # -P keeps a folder of the user's that is called `scenarios` from hiding the library.
    command = [program, "-n", str(ranks), sys.executable, "-P", "-m", "decomp", *sys.argv[1:]]
    os.execve(program, command, environment)
