"""What the command line prints, and the table of predictions that it writes."""

import sys
from typing import Any

import numpy as np
import pandas as pd

from keras_shotgun.base_solver import Solver
from keras_shotgun.basics import Array
from keras_shotgun.basics.spreadsheets import as_text
from keras_shotgun.cli.points_file import PointsFile
from keras_shotgun.evaluation.prediction import query_points
from keras_shotgun.evaluation.tables import exact_values
from keras_shotgun.io import table_files
from keras_shotgun.problem.parameters import middles


def print_report(solver: Solver) -> None:
    """Prints u at the start with its interval, and the estimated and any true error of the fit."""
    equation = solver.model_.equation
    usual, whole = middles(equation.ranges), not solver.model_.solution.start_only
    lines = [("equation", repr(solver.pde))]
    if usual:
        lines += [("at", ", ".join(f"{name} = {middle:g}" for name, middle in usual.items()))]
    answers = {"network": np.ravel(solver.predict(parameters=usual))}
    if "control" in equation.output_widths:
        answers["control"] = _rows(solver.predict_control(parameters=usual))
    if "exercise" in equation.output_widths:
        answers["exercise"] = np.ravel(solver.predict_exercise(parameters=usual))
    if whole:
        answers["estimate"] = solver.estimate(parameters=usual).to_records()
    if solver.pde.exact is not None:
        answers["exact"] = exact_values(
            equation.users, *query_points(solver.model_, None, None, usual)
        )
    for number in range(equation.rows_per_point):
        if equation.unknowns:
            lines += [("unknown", str(equation.unknowns.names[number]))]
        own = {name: part[number] for name, part in answers.items()}
        lines += _at_start(f"u({equation.users_time(0.0):g}, x0)", own).items()
    lines += [("estimated error", f"{solver.error_:.1e}")]
    if whole and solver.pde.exact is not None:
        text = (
            "{rel_l2_error:.1e} (the best constant {constant_rel_l2_error:.1e}, "
            "g itself {terminal_rel_l2_error:.1e})"
        )
        lines += [("error on test points", text.format(**solver.error_table(time_steps=20).attrs))]
    for name, text in lines:
        print(f"{name:<21}{text}")


def _at_start(label: str, answers: dict[str, Any]) -> dict[str, str]:
    """Returns the lines for one unknown."""
    values = {"network": float(answers["network"])}
    lines = {label: f"{values['network']:.7g}"}
    if "control" in answers:
        lines["control"] = np.array2string(answers["control"], precision=4, threshold=8)
    if "exercise" in answers:
        lines["exercise"] = "now" if answers["exercise"] else "not yet"
    if (row := answers.get("estimate")) is not None:
        values["corrected"] = row["value"]
        lines["corrected"] = (
            f"{row['value']:.7g}, 95 % interval [{row['low']:.7g}, {row['high']:.7g}], "
            + ("reliable" if row["reliable"] else "NOT reliable")
        )
    if (truth := answers.get("exact")) is not None:
        errors = (f"{abs(v - truth) / (abs(truth) or 1):.1e} {name}" for name, v in values.items())
        lines["exact"] = f"{truth:.7g}"
        lines["relative error" if truth else "error"] = ", ".join(errors)
    return lines


def _rows(vectors: Array) -> Array:
    """Returns a row for each point, or in a system for each unknown at each point."""
    return vectors.reshape(-1, vectors.shape[-1])


def _numbered(name: str, rows: Array) -> dict[str, Array]:
    return {f"{name}{number}": column for number, column in enumerate(_rows(rows).T, start=1)}


def write_predictions(solver: Solver, points: PointsFile, output: str | None) -> None:
    """Writes the user's own columns, followed by u, its derivatives and any decisions."""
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
    results = {name: np.ravel(part) for name, part in results.items()}
    table = points.cells.iloc[np.arange(len(points.x)).repeat(equation.rows_per_point)]
    if equation.unknowns:
        results = {"unknown": np.array(equation.unknowns.names * len(points.x), object), **results}
    table = pd.concat([table.reset_index(drop=True), pd.DataFrame(results)], axis=1)
    if output is None:
        # The stream turns each "\n" into the platform's line end itself.
        as_text(table).to_csv(sys.stdout, index=False, lineterminator="\n")
    else:
        table_files.write(table, table_files.checked_path("--output", output))
