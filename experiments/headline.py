"""The README's twelve equations, each fitted by default with three seeds: results/headline.csv."""

from __future__ import annotations

from collections.abc import Sequence

import sizes
from defaults import measured_fit
from reporting.accuracy import HEADLINE

SEEDS = 0, 1, 2


def main(argv: Sequence[str] | None = None) -> None:
    options = sizes.parse(sizes.parser(__doc__, paper=False), argv)
    names = [name for labels in HEADLINE.values() for name in labels]
    cases = [{"equation": name, "seed": seed} for seed in SEEDS for name in names]
    sizes.sweep(options, "headline", cases[:1] if options.smoke else cases, measured_fit)


if __name__ == "__main__":
    main()
