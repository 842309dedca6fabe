"""The values of the dated problems, computed again by classical methods."""

import numpy as np
import pytest
import QuantLib as ql
from problems import dated
from scipy import interpolate, signal, special


def published(name):
    return np.mean((dated.PROBLEMS | dated.HELD_BACK)[name]().truth())


def down_and_out(horizon, rate, growth, volatility, count):
    """By convolution in the logarithm. The barrier lies on a node, which counts for half."""
    dt, width = horizon / count, np.log(100 / 95) / 400
    y = np.log(95) + width * np.arange(-12_000, 20_000)
    steps = width * np.arange(-6000, 6001)
    kernel = np.exp(-((steps + (growth - volatility**2 / 2) * dt) ** 2) / (2 * volatility**2 * dt))
    u, alive = (np.exp(y) - 100).clip(0), np.heaviside(np.arange(len(y)) - 12_000, 0.5)
    for _ in range(count):
        u = np.exp(-rate * dt) * signal.fftconvolve(u * alive, kernel / kernel.sum(), "same")
    return u[12_400]


def autocallable(dim, paths, seed=0):
    """Returns the mean of simulated payments, and its standard error."""
    rng, volatility = np.random.default_rng(seed), np.linspace(0.2, 0.3, dim)
    x, paid, alive = np.full((paths, dim), 100.0), np.zeros(paths), np.ones(paths)
    for quarter in range(1, 9):
        noise = 0.6**0.5 * rng.standard_normal((paths, 1)) + 0.4**0.5 * rng.standard_normal(x.shape)
        x *= np.exp((0.02 - volatility**2 / 2) / 4 + volatility * noise / 2)
        worst = x.min(axis=1)
        repaid = 100 * (worst >= 100) if quarter < 8 else np.where(worst >= 60, 100, worst)
        paid += alive * np.exp(-0.03 * quarter / 4) * (2.5 * (worst >= 70) + repaid)
        alive *= worst < 100
    return paid.mean(), paid.std() / paths**0.5


def test_the_dated_barriers():
    volatility = np.linspace(0.15, 0.35, 50)
    variance = (0.3 * volatility.sum() ** 2 + 0.7 * np.sum(volatility**2)) / 2500
    growth = 0.04 - (np.mean(volatility**2) - variance) / 2
    for name, terms in {
        "barrier_25_dates": (0.5, 0.1, 0.1, 0.2, 25),
        "barrier_250_dates": (0.5, 0.1, 0.1, 0.2, 250),
        "barrier_50_dates": (0.2, 0.1, 0.1, 0.3, 50),
        "basket_barrier_50": (1.0, 0.05, growth, variance**0.5, 12),
    }.items():
        assert down_and_out(*terms) == pytest.approx(published(name), rel=2e-5), name


@pytest.mark.parametrize("dim", [3, 10])
def test_the_autocallables(dim):
    mean, error = autocallable(dim, 200_000, seed=99)
    assert published(f"autocallable_{dim}") == pytest.approx(mean, abs=3 * error)


def test_the_callable_bond():
    """Over a year, the rate and its integral are jointly normal."""
    r, noise = np.linspace(-0.15, 0.25, 801), np.linspace(-7, 7, 1401)
    weights, memory = special.softmax(-(noise**2) / 2), -np.expm1(-0.2) / 0.2
    spread = 0.015 * (-np.expm1(-0.4) / 0.4) ** 0.5
    discount = -0.05 - (r - 0.05) * memory + 0.015**2 / 0.08 * (1 - memory - 0.1 * memory**2)
    means = 0.05 + (r - 0.05) * np.exp(-0.2) - (0.015 * memory) ** 2 / 2
    u = 105 + 0 * r
    for year in range(10, 0, -1):
        later = interpolate.CubicSpline(r, u)((means[:, None] + spread * noise).clip(*r[[0, -1]]))
        later = later if year == 10 else 5 + (later if year == 1 else np.minimum(later, 100))
        u = np.exp(discount) * (later @ weights)
    assert u[380] == pytest.approx(published("callable_bond"), rel=2e-6)


def test_dividends_and_the_asian_call_by_quantlib():
    today, count = ql.Date(1, 1, 2025), ql.Actual360()
    ql.Settings.instance().evaluationDate = today
    payoff = ql.PlainVanillaPayoff(ql.Option.Call, 100)

    def day(years):
        return today + round(360 * years)

    def process(rate, volatility):
        return ql.BlackScholesProcess(
            ql.QuoteHandle(ql.SimpleQuote(100)),
            ql.YieldTermStructureHandle(ql.FlatForward(today, rate, count)),
            ql.BlackVolTermStructureHandle(
                ql.BlackConstantVol(today, ql.TARGET(), volatility, count)
            ),
        )

    for name, exercise, model, (times, amounts) in [
        ("one_dividend", ql.EuropeanExercise(day(1)), (0.0, 0.3), ([0.9], [7])),
        ("seven_dividends", ql.EuropeanExercise(day(7)), (0.06, 0.25), dated.SEVEN_DIVIDENDS),
        ("american_dividend", ql.AmericanExercise(today, day(1)), (0.06, 0.3), ([0.5], [7])),
    ]:
        option, paid = (
            ql.VanillaOption(payoff, exercise),
            ql.DividendVector([*map(day, times)], amounts),
        )
        option.setPricingEngine(ql.FdBlackScholesVanillaEngine(process(*model), paid, 2000, 1500))
        assert option.NPV() == pytest.approx(published(name), rel=1e-4), name
    fixings = [day(month / 12) for month in range(1, 13)]
    option = ql.DiscreteAveragingAsianOption(
        ql.Average.Arithmetic, 100.0, 1, fixings, payoff, ql.EuropeanExercise(day(1))
    )
    option.setPricingEngine(ql.FdBlackScholesAsianEngine(process(0.0367, 0.17801), 100, 200, 200))
    assert option.NPV() == pytest.approx(published("asian"), rel=1e-3)


def test_the_call_under_local_volatility():
    """By explicit steps in the logarithm."""
    times, spots, table = dated.LOCAL_VOLATILITY
    y, width = np.linspace(np.log(105) - 2, np.log(105) + 2, 800, retstep=True)
    rows = np.array([np.interp(np.exp(y[1:-1]), spots, row) for row in table])
    u, steps = (np.exp(y) - 105).clip(0), 9000
    for t in (np.arange(steps)[::-1] + 0.5) * 1.5 / steps:
        variance = (np.array([np.interp(t, times, unit) for unit in np.eye(3)]) @ rows) ** 2
        slope, bend = (u[2:] - u[:-2]) / (2 * width), np.diff(u, 2) / width**2
        u[1:-1] += 1.5 / steps * (0.02 * slope + variance / 2 * (bend - slope) - 0.03 * u[1:-1])
    found = interpolate.CubicSpline(y, u)(np.log(100))
    assert found == pytest.approx(published("local_volatility"), rel=1e-4)
