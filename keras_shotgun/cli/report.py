"""What the command line prints, and the table of predictions that it writes."""

import sys
from typing import Any

import numpy as np
import pandas as pd

from keras_shotgun.base_solver import Solver
from keras_shotgun.basics import Array, files
from keras_shotgun.cli.cells import as_text
from keras_shotgun.cli.points_file import PointsFile
from keras_shotgun.evaluation.tables import exact_values
from keras_shotgun.problem.parameters import middles


def print_report(solver: Solver) -> None:
    usual = middles(solver.model_.equation.ranges)
    value = float(solver.predict(parameters=usual)[0])
    start = solver.model_.equation.users_time(0.0)
    lines = {"equation": repr(solver.pde), f"u({start:g}, x0)": f"{value:.7g}"}
    if usual:
        lines["at"] = ", ".join(f"{name} = {middle:g}" for name, middle in usual.items())
    lines["estimated error"] = f"{solver.error_:.1e}"
    if "control" in solver.model_.equation.output_widths:
        lines["control"] = np.array2string(
            solver.predict_control(parameters=usual)[0], precision=4, threshold=8
        )
    if "exercise" in solver.model_.equation.output_widths:
        lines["exercise"] = "now" if solver.predict_exercise(parameters=usual)[0] else "not yet"
    values = {"network": value}
    whole = not solver.model_.solution.start_only
    if whole:
        row = solver.estimate(parameters=usual).iloc[0]
        values["corrected"] = row["value"]
        lines["corrected"] = (
            f"{row['value']:.7g}, 95 % interval [{row['low']:.7g}, {row['high']:.7g}], "
            + ("reliable" if row["reliable"] else "NOT reliable")
        )
    if solver.pde.exact is not None:
        users = solver.model_.equation.users
        truth = exact_values(users, np.zeros((1, 1)), users.pde.x0[None])[0]
        errors = (f"{abs(v - truth) / (abs(truth) or 1):.1e} {name}" for name, v in values.items())
        lines["exact"] = f"{truth:.7g}"
        lines["relative error" if truth else "error"] = ", ".join(errors)
    if whole and solver.pde.exact is not None:
        measures = solver.error_table(time_steps=20).attrs
        lines["error on test points"] = (
            "{rel_l2_error:.1e} (the best constant {constant_rel_l2_error:.1e}, "
            "g itself {terminal_rel_l2_error:.1e})".format(**measures)
        )
    for name, text in lines.items():
        print(f"{name:<21}{text}")


def _numbered(name: str, rows: Array) -> dict[str, Array]:
    return {f"{name}{number}": column for number, column in enumerate(rows.T, start=1)}


def write_predictions(solver: Solver, points: PointsFile, output: str | None) -> None:
    equation = solver.model_.equation
    query: dict[str, Any] = {"X": points.x, "t": points.t, "parameters": points.parameters}
    results = {
        "u": solver.predict(**query),
        **_numbered("grad_u", solver.predict_gradient(**query)),
    }
    results |= {f"du_d{k}": solver.predict_gradient(**query, wrt=k) for k in equation.ranges}
    if "control" in equation.output_widths:
        results |= _numbered("control", solver.predict_control(**query))
    if "exercise" in equation.output_widths:
        results["exercise"] = solver.predict_exercise(**query)
    table = as_text(points.cells)
    table = pd.concat([table, pd.DataFrame(results, table.index)], axis=1)
    if output is None:
        # The stream turns each "\n" into the platform's line end itself.
        table.to_csv(sys.stdout, index=False, lineterminator="\n")
        return
    with (
        files.replacing(files.writable("--output", output)) as scratch,
        scratch.open("w", newline="", encoding="utf-8") as file,
    ):
        table.to_csv(file, index=False)
