"""Default fits and estimates of prices on many assets: results/many_assets.csv."""

from __future__ import annotations

from collections.abc import Sequence

from dates import measure
from fits import sweep_problems
from problems import many


def main(argv: Sequence[str] | None = None) -> None:
    sweep_problems("many_assets", many, measure, "heston_basket", argv)


if __name__ == "__main__":
    main()
