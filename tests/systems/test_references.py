"""The quoted values of systems and of the growth model, computed again by classical methods."""

import numpy as np
from problems import perpetual, systems
from scipy import integrate, linalg, special


def in_regimes(strike, rates, growths, volatilities, switching, sign, dates=(), on_date=None):
    """The values at the strike, by explicit steps in the logarithm of the price."""
    y, h = np.linspace(-3.2, 3.2, 801, retstep=True)
    variances, steps = np.square(volatilities), 12_000
    payoff = np.maximum(sign * strike * np.expm1(y), 0)[:, None]
    generator = np.array(switching) - np.diag(np.sum(switching, axis=1) + rates)
    u = np.tile(payoff, len(variances))
    for step in range(steps - 1, -1, -1):
        slope, bend = (u[2:] - u[:-2]) / (2 * h), np.diff(u, 2, axis=0) / h**2
        change = (growths - variances / 2) * slope + variances / 2 * bend + u[1:-1] @ generator.T
        u[1:-1] += change / steps
        if dates is None or step / steps * 12 in dates:
            u = on_date(u, payoff)
    return u[400]


def test_the_put_in_two_regimes():
    rates = np.array([0.1, 0.05])
    found = in_regimes(9, rates, rates, [0.8, 0.3], [[0, 6], [9, 0]], -1, None, np.maximum)
    np.testing.assert_allclose(found, systems.PROBLEMS["regime_put"]().truth, rtol=1e-4)


def test_the_basket_in_three_regimes():
    each, squares = np.linspace(0.15, 0.25, 30), np.array([0.7, 1.2, 2.2]) ** 2
    variances = squares * (each @ (0.4 + 0.6 * np.eye(30)) @ each) / 900
    growths = 0.04 + (variances - squares * np.mean(each**2)) / 2
    found = in_regimes(100, 0.04, growths, variances**0.5, systems.BASKET_RATES, 1)
    np.testing.assert_allclose(found, systems.PROBLEMS["regime_basket"]().truth, rtol=1e-3)


def test_the_swing():
    def exercised(u, payoff):
        return np.maximum(u, payoff + np.pad(u[:, :-1], [(0, 0), (1, 0)]))

    found = in_regimes(100, 0.05, 0.05, [0.3] * 3, np.zeros((3, 3)), -1, range(1, 12), exercised)
    np.testing.assert_allclose(found, systems.PROBLEMS["swing"]().truth, rtol=2e-4)


def test_the_reaction_pair():
    """In s = |x|², the Laplacian is 4 s d²/ds² + 20 d/ds. It is collocated at Chebyshev points."""
    nodes = np.cos(np.pi * np.arange(81) / 80)
    basis = np.polynomial.chebyshev.chebvander(nodes, 80)
    slope = basis[:, :-1] @ np.polynomial.chebyshev.chebder(np.eye(81)) @ linalg.inv(basis) / 75
    s = 75 * (1 + nodes)
    laplacian = 4 * s[:, None] * slope @ slope + 20 * slope
    laplacian[0] = 0  # far beyond any path

    def change(_, u):
        first, second = u.reshape(2, -1)
        reactions = second / (1 + second**2), 2 * first / 3
        return np.concatenate([laplacian @ first + reactions[0], laplacian @ second + reactions[1]])

    start = np.concatenate([1 / (2 + 0.4 * s), special.log1p(s) - np.log(2)])
    found = integrate.solve_ivp(change, (0, 1), start, "Radau", rtol=1e-7).y[[80, 161], -1]
    np.testing.assert_allclose(found, systems.PROBLEMS["reaction_pair"]().truth, rtol=1e-5)


def test_the_growth_model():
    """Euler's equation for consumption, followed back from the steady state."""

    def output(k):
        return 0.5 * k**0.3 - 0.05 * k

    def slope(k, c):
        return c * (0.15 * k**-0.7 - 0.1) / 2 / (output(k) - c)

    steady = 1.5 ** (1 / 0.7)
    span, start = (steady - 1e-4, 1), [output(steady) - 2e-5]
    consumed = integrate.solve_ivp(slope, span, start, rtol=1e-9, atol=1e-12).y[0, -1]
    value = (-1 / consumed + (output(1) - consumed) / consumed**2) / 0.05
    np.testing.assert_allclose([value, consumed], [-43.466206, perpetual.FIRST_CONSUMPTION], 1e-5)
