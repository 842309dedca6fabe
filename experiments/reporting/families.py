"""The tables about families and about jumps."""

from __future__ import annotations

import pandas as pd
from common import read
from problems import families, jumping

from reporting.default_fits import in_order, labels, with_estimates


def of_families() -> pd.DataFrame:
    runs = in_order("families", families)
    columns = {
        "value_error": "Value",
        "estimated_error": "`error_`",
        "constant_error": "Constant",
        "terminal_error": "g",
        "scaled_error": "Scaled",
        "delta_error": "Delta",
        "gamma_error": "Gamma",
        "theta_error": "Theta",
        "parameter_errors": "In each parameter",
        "fit_s": "Fit, s",
    }
    return runs[list(columns)].rename(columns=columns).set_index(labels(runs)).reset_index()


def recovered() -> pd.DataFrame:
    runs = read("families").dropna(subset="calibration_s")
    return runs[["calibration_errors", "calibration_s"]].set_axis(
        ["Relative error of each number", "Seconds"], axis=1
    )


def of_jumps() -> pd.DataFrame:
    return with_estimates(in_order("jumps", jumping), unexplained="Unexplained")


TABLES = {"families": of_families, "recovered": recovered, "jumps": of_jumps}
