"""What each part of the defaults adds, found by taking it out: two tables.

ablation.csv has whole default fits without the taps or without Gauss-Newton, to set beside those of
defaults.csv. ablation_without.csv sets one setting back to the paper's, at equal steps.
"""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from unittest import mock

import sizes
from defaults import measured_fit

import keras_shotgun as shotgun

# For each part, equations that it was developed on, and then some that it was not made for.
PARTS = {
    "taps": ["waves", "option_book", "exchange_book"],
    "Gauss-Newton": ["heston_one_week", "absorbed_cev", "bond_option", "rare_maximum"],
}
SETTINGS = ["nothing", "features", "optimizer", "loss", "shot_distribution"]
EQUATIONS, STEPS = ["AnisotropicHJB", "MaxCall"], 1200


@contextmanager
def without_taps() -> Iterator[None]:
    """No setting does this, so the pilot is made to find nothing in the graphs."""
    from keras_shotgun.pilot import survey

    blind = mock.patch.object(survey, "find_structure", return_value=survey.Structure())
    unpooled = mock.patch.object(survey, "with_pooled_features", lambda inputs, _: inputs)
    # Fits of one equation would otherwise share a pilot.
    forgetful = mock.patch("keras_shotgun.training.reuse._cache", {})
    with blind, unpooled, forgetful, mock.patch.dict(os.environ, KERAS_SHOTGUN_CACHE_MB="0"):
        yield


def measure_part(options: sizes.Options, without: str, equation: str, seed: int) -> dict:
    settings = {"optimizer": "soap"} if without == "Gauss-Newton" else {}
    with without_taps() if without == "taps" else nullcontext():
        return measured_fit(options, equation, seed, **settings)


def measure_setting(options: sizes.Options, equation: str, without: str, seed: int) -> dict:
    paper = shotgun.ShotgunSolver.paper(None).get_params()
    settings = {"steps": STEPS} | ({} if without == "nothing" else {without: paper[without]})
    return measured_fit(options, equation, seed, **settings)


def main(argv: Sequence[str] | None = None) -> None:
    options = sizes.parse(sizes.parser(__doc__, paper=False), argv)
    cases = [{"without": part, "equation": e, "seed": 0} for part in PARTS for e in PARTS[part]]
    sizes.sweep(options, "ablation", cases[2:3] if options.smoke else cases, measure_part)
    cases = [{"equation": e, "without": name, "seed": 0} for e in EQUATIONS for name in SETTINGS]
    chosen = cases[3:4] if options.smoke else cases
    sizes.sweep(options, "ablation_without", chosen, measure_setting)


if __name__ == "__main__":
    main()
