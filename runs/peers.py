"""The benchmark's peers. Each runs in a process of its own, and prints its objective as JSON.

    python runs/peers.py simplex|ipm|mip ARRAYS.npz
    python runs/peers.py scip PROBLEM.smps
    python runs/peers.py lshaped|sppy-ef PROBLEM SAMPLE

Each imports only what it needs, since the whole process is timed.
"""

from __future__ import annotations

import json
import sys
from typing import Any

GAP = 1e-4


def highs(method: str, path: str) -> float | None:
    """The extensive form comes ready-made, so that reading and assembling cost it nothing."""
    import highspy
    import numpy as np

    lp, model = np.load(path), highspy.Highs()
    options: dict[str, Any] = {"output_flag": False, "mip_rel_gap": GAP, "run_crossover": "off"}
    for option, value in (options | ({} if method == "mip" else {"solver": method})).items():
        model.setOptionValue(option, value)
    sizes = (len(lp["cost"]), len(lp["row_lower"]), len(lp["value"]))
    names = ("cost", "lower", "upper", "row_lower", "row_upper", "start", "row", "value", "integer")
    model.passModel(*sizes, 1, 1, float(lp["offset"]), *(lp[name] for name in names))
    model.run()
    solved = model.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return float(lp["sense"]) * model.getObjectiveValue() if solved else None


def scip(path: str) -> float | None:
    from pyscipopt import Model

    model = Model()
    model.hideOutput()
    model.setParams({"reading/storeader/usebenders": True, "limits/gap": GAP})
    model.readProblem(path)
    model.optimize()
    return model.getObjVal() if model.getStatus() in ("optimal", "gaplimit") else None


def stock_mpisppy(method: str, source: str, sample: str) -> float | None:
    import decomp

    problem = decomp.load(source, **({"yields": "uniform"} if source == "farmer" else {}))
    if sample != "all":
        problem = problem.with_tree(problem.tree.sample(sample))
    creator: Any = decomp.scenario_creator(problem)
    if method == "sppy-ef":
        from mpisppy.opt.ef import ExtensiveForm

        names = {"all_nodenames": creator.node_names}
        whole = ExtensiveForm({"solver": "highs"}, creator.scenario_names, creator, **names)
        whole.solve_extensive_form({"mip_rel_gap": GAP})
        return whole.get_objective_value()
    from mpisppy.opt.lshaped import LShapedMethod

    options = {"root_solver": "highs", "sp_solver": "highs", "verbose": False, "max_iter": 10_000}
    shaped = LShapedMethod(options, creator.scenario_names, creator)
    shaped.lshaped_algorithm()
    return shaped._LShaped_bound if shaped.cylinder_rank == 0 else None


def main(method: str, *given: str) -> None:
    if method in ("simplex", "ipm", "mip"):
        objective = highs(method, *given)
    else:
        objective = scip(*given) if method == "scip" else stock_mpisppy(method, *given)
    if objective is not None:
        print(f"\n{json.dumps({'objective': objective})}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
