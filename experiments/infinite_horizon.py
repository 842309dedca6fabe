"""Default fits and estimates on an infinite horizon: results/infinite_horizon.csv."""

from __future__ import annotations

from collections.abc import Sequence

from decisions import measure
from fits import sweep_problems
from problems import perpetual


def main(argv: Sequence[str] | None = None) -> None:
    sweep_problems("infinite_horizon", perpetual, measure, "perpetual_put", argv)


if __name__ == "__main__":
    main()
