"""HJB's error against the time of a whole fit, compiling included: results/time_to_accuracy.csv.

It needs an otherwise idle machine.
"""

from __future__ import annotations

from collections.abc import Sequence

import accuracy
import sizes


def main(argv: Sequence[str] | None = None) -> None:
    parser = sizes.parser(__doc__, paper=False)
    parser.set_defaults(timed=True, keep=None)
    options = sizes.parse(parser, argv)
    counts = [options.steps] if options.steps else [120, 400, 700, 1200]
    cases = [{"equation": "HJB", "seed": 0, "steps": steps} for steps in counts]
    sizes.sweep(options, "time_to_accuracy", cases, sizes.isolated(accuracy.measure))


if __name__ == "__main__":
    main()
