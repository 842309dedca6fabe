"""Default fits of 22 unlike problems, beside those of another commit: judge a change with it.

    python experiments/panel.py --against 04d3804

Each fit has a fresh process and a core of its own. Rows are kept in build/panel/panel.csv under the
package's commit, or under a hash of its files if they have been changed since. So a run can be
stopped and continued, and the other commit is measured only once. The package is copied first, so
you may go on editing it.
"""

from __future__ import annotations

import hashlib
import importlib
import io
import json
import os
import queue
import re
import shutil
import subprocess
import sys
import time
import zipfile
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import common
import numpy as np
import pandas as pd
import sizes
from fits import timed_fit

ROOT = common.RESULTS.parent
# Each problem, and its module. The longest come first, so that the cores finish together.
PANEL = {
    "hot_edge": "abrupt",
    "rare_maximum": "awkward",
    "travelling_front": "awkward",
    "put_under_jumping_rates": "abrupt",
    "max_call_50": "decisions",
    "worst_of_put": "nested",
    "joint_survival": "coupled",
    "regime_put": "systems",
    "burgers_front": "awkward",
    "selection": "populations",
    "mixture": "coupled",
    "option_book": "coupled",
    "merton": "decisions",
    "merton_call": "jumping",
    "perpetual_merton": "perpetual",
    "one_dividend": "dated",
    "MaxCall": "pdes",
    "HJB": "pdes",
    "up_and_out": "bounded",
    "puts": "families",
    "cooled_rod": "bounded",
    "waves": "coupled",
}
# Rounding and seeds alone move an error by less than this factor.
WORSE = 2.0


def built(name: str) -> Any:
    home = "keras_shotgun.pdes" if PANEL[name] == "pdes" else f"problems.{PANEL[name]}"
    module = importlib.import_module(home)
    return getattr(module, "PROBLEMS", {}).get(name, getattr(module, name, None))()


def measure(options: sizes.Options, equation: str, seed: int) -> dict[str, Any]:
    """The error is along fresh paths where u is known there, and else the worst unknown's at x0."""
    problem, began = built(equation), time.process_time()
    pde = getattr(problem, "pde", problem)
    solver, row = timed_fit(options, pde, seed)
    row |= {"cpu_s": time.process_time() - began, "estimated_error": solver.error_}
    if pde.exact is not None:
        found = solver.error_table(time_steps=2 if options.smoke else 20).attrs
        names = {"error": "", "constant_error": "constant_", "terminal_error": "terminal_"}
        return row | {name: found[f"{prefix}rel_l2_error"] for name, prefix in names.items()}
    truth = np.mean(problem.truth()) if callable(problem.truth) else np.array(problem.truth)
    answers = {"error": solver.predict(), "terminal_error": pde(pde.x0[None])}
    errors = {name: np.max(np.abs(np.ravel(u) / truth - 1)) for name, u in answers.items()}
    return row | {"constant_error": None} | {name: float(error) for name, error in errors.items()}


def copied_package(commit: str | None, folder: Path) -> Path:
    """Returns a folder that holds the package of a commit, or as it is now, named after that."""

    def git(*arguments: str) -> bytes:
        return subprocess.check_output(["git", "-C", str(ROOT), *arguments])

    if commit is None and git("status", "--porcelain", "keras_shotgun"):
        sources = b"".join(path.read_bytes() for path in sorted(ROOT.glob("keras_shotgun/**/*.py")))
        target = folder / f"changed-{hashlib.sha256(sources).hexdigest()[:7]}"
        shutil.copytree(ROOT / "keras_shotgun", target / "keras_shotgun", dirs_exist_ok=True)
        return target
    last = git("log", "-1", "--abbrev=7", "--format=%h", commit or "HEAD", "--", "keras_shotgun")
    target = folder / last.decode().strip()
    files = git("archive", "--format=zip", target.name, "keras_shotgun")
    zipfile.ZipFile(io.BytesIO(files)).extractall(target)
    return target


def run(options: sizes.Options, packages: list[Path], names: list[str]) -> None:
    table, cores = common.Table(options.folder / "panel.csv"), queue.SimpleQueue()
    for core in options.cores or sorted(os.sched_getaffinity(0)):
        cores.put(core)

    def fit(package: Path, name: str) -> None:
        case, core = {"package": package.name, "equation": name, "seed": options.seed}, cores.get()
        command = ["taskset", "-c", str(core), sys.executable, __file__, "--fit", name]
        command += [f"--seed={options.seed}"] + [f"--steps={options.steps}"] * bool(options.steps)
        try:
            environment = os.environ | {"PYTHONPATH": str(package)}
            done = subprocess.run(command, env=environment, capture_output=True, text=True)
        finally:
            cores.put(core)
        if done.returncode:
            print(f"{name} failed on {package.name}:\n{done.stderr[-1000:]}", flush=True)
            return
        row = case | json.loads(done.stdout.splitlines()[-1])
        row["versions"] = re.sub(r"commit [^;]+", f"commit {package.name}", row["versions"])
        table.add([row])
        print(f"{package.name} {name}: {row['error']:.1e} in {row['fit_s']:.0f} s", flush=True)

    pairs = [(package, name) for name in names for package in packages]
    missing = [
        (p, n) for p, n in pairs if not table.has(package=p.name, equation=n, seed=options.seed)
    ]
    with ThreadPoolExecutor(cores.qsize()) as threads:
        list(threads.map(lambda pair: fit(*pair), missing))


def comparison(rows: pd.DataFrame, ours: str, theirs: str | None) -> tuple[pd.DataFrame, list[str]]:
    """Returns the table, and the problems whose error is much larger than it was."""
    new, old = (rows[rows["package"] == name].set_index("equation") for name in (ours, theirs))
    titles = {"dim": "dim", "solved_by": "Method", "error": "Error", "estimated_error": "`error_`"}
    titles |= {"constant_error": "Constant", "terminal_error": "g", "fit_s": "Seconds"}
    table = new[list(titles)].rename(columns=titles)
    if theirs is None:
        return table.reset_index(), []
    table[f"Error of {theirs}"], table[f"Seconds of {theirs}"] = old["error"], old["fit_s"]
    # Below float32's last digits, errors differ by chance.
    is_worse = ~(table["Error"] <= WORSE * table[f"Error of {theirs}"].clip(lower=1e-6))
    return table.reset_index(), list(table.index[is_worse & table.index.isin(old.index)])


def main(argv: Sequence[str] | None = None) -> None:
    parser = sizes.parser(__doc__.splitlines()[0], paper=False)
    parser.add_argument("--against", metavar="COMMIT", help="measure this too, and compare")
    parser.add_argument("--commit", help="the one to judge (default: the files as they are now)")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--cores", type=int, nargs="+", help="their numbers (default: all)")
    parser.add_argument("--fit", choices=PANEL, help="print the row of one problem, as JSON")
    parser.set_defaults(folder=ROOT / "build" / "panel")
    options = sizes.parse(parser, argv)
    if options.fit:
        row = measure(options, options.fit, options.seed) | common.provenance()
        print(json.dumps(row, default=lambda number: number.item()))
        return
    if options.smoke:
        sizes.sweep(options, "panel", [{"equation": "cooled_rod", "seed": 0}], measure)
        return
    if options.steps:  # a trial's rows must not be taken for finished ones
        options.folder /= f"{options.steps}-steps"
    ours = copied_package(options.commit, options.folder)
    theirs = options.against and copied_package(options.against, options.folder)
    names = [name for name in PANEL if re.search(options.only, name)]
    run(options, list(dict.fromkeys(filter(None, (ours, theirs)))), names)
    rows = pd.read_csv(options.folder / "panel.csv", dtype={"package": str})
    rows = rows[rows["equation"].isin(names) & (rows["seed"] == options.seed)]
    table, worse = comparison(rows, ours.name, theirs and theirs.name)
    print(common.markdown(table))
    print("Median seconds:", table.filter(like="Seconds").median().round(1).to_dict())
    if failed := sorted({*names} - {*table["equation"]}) + worse:
        sys.exit(f"Failed, or over {WORSE:g} times less accurate: {', '.join(failed)}")


if __name__ == "__main__":
    main()
