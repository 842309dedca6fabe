"""What more time buys, and whether a `tolerance` is kept: results/more_time.csv."""

from __future__ import annotations

from collections.abc import Sequence

import sizes
from defaults import measured_fit

# The default fits of these are by the pooled network and by the small one.
TIME_LIMITS = {"AnisotropicHJB": 240, "bond_option": 240}
TOLERANCES = {"HJB": 1e-4, "MaxCall": 1e-5, "option_book": 1e-3, "bond_option": 1e-3}


def measure(options: sizes.Options, equation: str, setting: str, limit: float, seed: int) -> dict:
    return measured_fit(options, equation, seed, **{setting: limit})


def main(argv: Sequence[str] | None = None) -> None:
    options = sizes.parse(sizes.parser(__doc__, paper=False), argv)
    cases = [
        {"equation": name, "setting": setting, "limit": limit, "seed": 0}
        for setting, limits in (("tolerance", TOLERANCES), ("time_limit", TIME_LIMITS))
        for name, limit in limits.items()
    ]
    sizes.sweep(options, "more_time", cases[:1] if options.smoke else cases, measure)


if __name__ == "__main__":
    main()
