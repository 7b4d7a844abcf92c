"""Run a method by name on a compiled tree, and choose one for `auto`."""

from __future__ import annotations

from importlib import import_module

import numpy as np

from decomp import solvers
from decomp.errors import InputError
from decomp.methods.benders.recourse import Recourse
from decomp.methods.run import Run
from decomp.model.share import Share

_LINEAR = {
    "ef": "ef:solve",
    "benders": "benders:solve_linear",
    "lshaped": "mpisppy.lshaped:solve",
    "ph": "mpisppy.hedging:solve",
}
_INTEGER = _LINEAR | {"benders": "integer.benders:solve", "portfolio": "integer.portfolio:solve"}
_SMALL = 30_000  # matrix entries of an extensive form that is solved in well under a second


def optimise(share: Share, run: Run) -> Run:
    """Solve by the run's method, and leave the outcome in the run. Collective."""
    run.sense = share.sense
    if run.method == "auto":
        run.method, reason = choose(share, run.options.solver)
        run.note(f"auto: {reason}")
    if run.method != "ef" and not solvers.gives_duals(run.options.solver):
        raise InputError(
            f"--method {run.method} needs dual values, which --solver {run.options.solver} does "
            "not give. Use --method ef, or another solver."
        )
    module, name = (_INTEGER if share.integer_stages else _LINEAR)[run.method].split(":")
    method = getattr(import_module(f"decomp.methods.{module}"), name)
    return run.until_stopped(lambda: method(share, run))


def choose(share: Share, solver: str) -> tuple[str, str]:
    """A method, and a sentence that says why. Collective."""
    entries = share.sizes["entries"]
    if share.scenarios == 1:
        return "ef", "the extensive form, since one scenario leaves nothing to decompose"
    if solver != "highs":
        return "ef", f"the extensive form, since {solver} keeps no live model between solves"
    if share.integer_stages:
        return "ef", "the extensive form, since there are integer variables"
    if entries <= _SMALL:
        return "ef", f"the extensive form, since it is small ({entries:,} matrix entries)"
    return "benders", f"Benders, since the extensive form is large ({entries:,} matrix entries)"


def decisions(share: Share, run: Run) -> np.ndarray | None:
    """This rank's part of the run's best policy, worked out now if need be."""
    policy = run.policy
    if policy is not None and policy.x is None:
        policy.x = Recourse(share, run.unlimited()).policy(policy.first_stage)
    return None if policy is None else policy.x
