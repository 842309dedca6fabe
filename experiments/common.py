"""What the experiments share: resumable tables, and the record of the machine."""

from __future__ import annotations

import os
import platform
import re
import resource
import shutil
import subprocess
import sys
from collections.abc import Iterable
from importlib import metadata
from pathlib import Path
from typing import Any

import pandas as pd

import keras_shotgun

RESULTS = Path(__file__).resolve().parent.parent / "results"


def _commit() -> str:
    """The last commit that changed the imported package, with a + if it has been changed since."""
    package = Path(keras_shotgun.__file__).parent
    # An installed copy has no history, and is taken to be this checkout's.
    checkout = package.parent if (package.parent / ".git").exists() else RESULTS.parent

    def git(*arguments: str) -> str:
        command = ["git", "-C", str(checkout), *arguments]
        return subprocess.run(command, capture_output=True, text=True, check=False).stdout.strip()

    commit = shutil.which("git") and git("log", "-1", "--abbrev=7", "--format=%h", "keras_shotgun")
    if not commit:
        return "unknown"
    return commit + "+" * bool(git("status", "--porcelain", "keras_shotgun"))


def provenance() -> dict[str, str]:
    """The versions, with our commit, and the hardware, for every row of a table."""
    packages = ("keras-shotgun", "tensorflow", "keras", "numpy", "scipy")
    versions = [f"commit {_commit()}", f"python {platform.python_version()}"]
    versions += [f"{name} {metadata.version(name)}" for name in packages]
    processor, cpuinfo = platform.processor(), Path("/proc/cpuinfo")
    if cpuinfo.exists():
        facts = dict(re.findall(r"^(.+?)\s*: (.*)$", cpuinfo.read_text(), re.MULTILINE))
        if "cpu family" in facts:  # virtual machines give several generations one name
            processor = f"{facts['model name']}, family {facts['cpu family']}"
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    hardware = f"{processor}; {cores} of {os.cpu_count()} cores"
    return {"versions": "; ".join(versions), "hardware": hardware}


def peak_memory_gib() -> float:
    units_per_gib = 2**30 if sys.platform == "darwin" else 2**20
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / units_per_gib


def read(name: str) -> pd.DataFrame:
    return pd.read_csv(RESULTS / f"{name}.csv")


class Table:
    """A CSV file that grows as rows finish, so that an interrupted script can carry on."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def read(self) -> pd.DataFrame:
        return (
            pd.read_csv(self.path, dtype={"package": str}) if self.path.exists() else pd.DataFrame()
        )

    def has(self, **key: Any) -> bool:
        rows = self.read()
        return not rows.empty and bool((rows[list(key)] == pd.Series(key)).all(axis=1).any())

    def add(self, rows: Iterable[dict[str, Any]]) -> None:
        new = pd.DataFrame([row if "versions" in row else row | provenance() for row in rows])
        self.path.parent.mkdir(parents=True, exist_ok=True)
        old = self.read()
        if old.empty or set(new) <= set(old):
            # Appending lets two processes share a table.
            new = new if old.empty else new.reindex(columns=old.columns)
            new.to_csv(self.path, mode="a", header=old.empty, index=False, float_format="%.10g")
        else:
            pd.concat([old, new]).to_csv(self.path, index=False, float_format="%.10g")


def markdown(table: pd.DataFrame) -> str:
    """A table for a page of results."""

    def cell(value: Any) -> str:
        if not isinstance(value, float):
            return str(value)
        if pd.isna(value):
            return ""
        return (
            f"{value:.1e}"
            if 0 < abs(value) < 0.1
            else f"{value:.3g}"
            if abs(value) < 1e3
            else f"{value:.0f}"
        )

    lines = [list(table.columns), ["---"] * table.shape[1]]
    lines += [[cell(value) for value in row] for row in table.itertuples(index=False)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)
