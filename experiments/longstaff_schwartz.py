"""QuantLib's Longstaff-Schwartz, in the time that we take: results/longstaff_schwartz.csv.

It needs `pip install QuantLib`, and results/decisions.csv. QuantLib has no such engine for Heston's
model, and no geometric basket.
"""

from __future__ import annotations

import time
from collections.abc import Sequence
from importlib import metadata
from typing import Any

import common
import sizes

# The paths that the regression sees are all held in memory, and its basis grows like dim^order.
ORDERS = {"put": 4, "max_call_2": 4, "max_call_5": 3, "max_call_50": 1}
MOST_CALIBRATION_PATHS = 100_000


def price(equation: str, paths: int, seed: int) -> tuple[float, float]:
    import QuantLib as ql

    today, days = ql.Date(1, 1, 2020), ql.Actual365Fixed()
    ql.Settings.instance().evaluationDate = today

    def asset(spot: float, rate: float, dividend: float) -> Any:
        curves = (
            ql.YieldTermStructureHandle(ql.FlatForward(today, r, days)) for r in (dividend, rate)
        )
        volatility = ql.BlackConstantVol(today, ql.NullCalendar(), 0.2, days)
        return ql.BlackScholesMertonProcess(
            ql.QuoteHandle(ql.SimpleQuote(spot)),
            *curves,
            ql.BlackVolTermStructureHandle(volatility),
        )

    settings = {
        "requiredSamples": paths,
        "nCalibrationSamples": min(paths // 2, MOST_CALIBRATION_PATHS),
        "polynomOrder": ORDERS[equation],
        "antitheticVariate": True,
        "seed": seed + 1,
    }
    if equation == "put":
        payoff = ql.PlainVanillaPayoff(ql.Option.Put, 40)
        option = ql.VanillaOption(payoff, ql.AmericanExercise(today, today + 365))
        engine = ql.MCAmericanEngine(asset(40, 0.06, 0), "pseudorandom", timeSteps=200, **settings)
    else:
        dim = int(equation.rsplit("_", 1)[1])
        identity = [[float(i == j) for j in range(dim)] for i in range(dim)]
        assets = ql.StochasticProcessArray([asset(100, 0.05, 0.1)] * dim, identity)
        payoff = ql.MaxBasketPayoff(ql.PlainVanillaPayoff(ql.Option.Call, 100))
        # It may exercise at each of its time steps, which are the nine dates.
        option = ql.BasketOption(payoff, ql.AmericanExercise(today, today + 3 * 365))
        engine = ql.MCAmericanBasketEngine(assets, "pseudorandom", timeSteps=9, **settings)
    option.setPricingEngine(engine)
    return option.NPV(), option.errorEstimate()


def measure(options: sizes.Options, equation: str, seed: int) -> dict[str, Any]:
    ours = common.read("decisions").set_index("equation").loc[equation]
    budget = 0.1 if options.smoke else ours["fit_s"] + ours["estimate_s"]
    paths = 2000
    while True:
        began = time.perf_counter()
        value, error = price(equation, paths, seed)
        seconds = time.perf_counter() - began
        if seconds > 0.7 * budget:
            break
        paths = int(paths * min(budget / seconds, 30))
    found = {"order": ORDERS[equation], "paths": paths, "seconds": seconds}
    return found | {"value": value, "std_error": error, "quantlib": metadata.version("QuantLib")}


def main(argv: Sequence[str] | None = None) -> None:
    options = sizes.parse(sizes.parser(__doc__, paper=False), argv)
    cases = [{"equation": name, "seed": 0} for name in ORDERS]
    sizes.sweep(options, "longstaff_schwartz", cases[1:2] if options.smoke else cases, measure)


if __name__ == "__main__":
    main()
