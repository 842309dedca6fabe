"""What holds for any weights: barriers' values, periods, forward time, and knowing the problem."""

import pickle

import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st
from keras import ops
from problems import bounded

from keras_shotgun import PDE, InitialValueProblem, ShotgunModel, ShotgunSolver, pdes, plots
from keras_shotgun import shotgun_residual as residual
from keras_shotgun.__main__ import main
from keras_shotgun.ansatz.features.corners import Corners
from keras_shotgun.basics import Stream
from keras_shotgun.boundaries import Dirichlet, Flux
from keras_shotgun.domains import Ball, Box, Sampled
from keras_shotgun.pilot.fingerprint import differences
from keras_shotgun.problem import PDEAdapter
from keras_shotgun.terms import Barrier

pytestmark = pytest.mark.filterwarnings("ignore::keras_shotgun.ConvergenceWarning")


def scrambled(pde, **settings):
    model, rng = ShotgunModel(pde, random_state=0, **settings), np.random.default_rng(0)
    for weight in model.trainable_weights:
        weight.assign_add(rng.normal(0, 0.05, weight.shape))
    solver = ShotgunSolver(pde, verbose=0)
    solver._adopt(model, [])
    return solver


def between(*terms):
    return PDE.from_functions(
        1, 1.0, 0.0, diffusion=lambda dw: dw, terminal=lambda x: 2 + ops.cos(x), terms=terms
    )


@pytest.mark.parametrize("transform", [lambda pde: pde, pdes.LogTransform])
def test_each_barrier_has_its_own_value_on_it_and_beyond(transform):
    pde = between(Barrier(lambda t, x: 1 + t - x, lambda t: 3 + t), Barrier(lambda x: x + 0.5, 1))
    solver = scrambled(transform(pde))
    assert solver.plan_.barrier_form == "hard"
    np.testing.assert_allclose(solver.predict([1.4999, -0.4999], 0.5), [3.5, 1], atol=1e-3)
    np.testing.assert_allclose(solver.predict([1.6, 80, -80], 0.5), [3.5, 3.5, 1], rtol=1e-6)
    assert solver.predict_gradient([9.0], 0.5) == 0
    row = solver.estimate([9.0], 0.5).iloc[0]
    assert row["reliable"] and row["low"] == row["high"] == pytest.approx(3.5)


def test_a_kinked_level_is_split_into_its_facets_or_left_to_the_loss():
    flat, curved = (ShotgunModel(p().pde) for p in (bounded.corridor, bounded.closing_ball))
    assert flat.plan.barrier_form == "hard" and flat.findings.numbers["facets"].shape == (7, 10)
    assert curved.plan.barrier_form == "soft"


def test_training_points_stay_within_the_barrier_and_come_close_to_it():
    points = ShotgunModel(bounded.corridor().pde).sampler.draw(Stream.start(0, 0, tf.range(200)))
    assert 1.49 < np.abs(points.x).max() < 1.5 and np.abs(points.ends).max() < 1.5


def test_no_shot_meets_the_kink_at_the_barrier():
    """The untrained hard form is the exact chance to survive, so its residual is zero."""
    pde = between(Barrier(lambda x: 1 - x))
    pde.terminal = lambda: 1.0
    solution = ShotgunModel(pde).solution
    x = tf.constant([[0.9], [0.995], [0.9999]])
    state, centre = solution.state(0 * x + 0.5, x, False)
    assert (
        np.abs(
            solution.residuals(solution.local_generator(state, centre, tf.ones((3, 1)), 1e-3))
        ).max()
        < 2e-3
    )


@pytest.mark.parametrize("build", [bounded.fisher_kpp, bounded.channel])
def test_a_periodic_solution_has_no_seam(build):
    pde = build().pde
    solver, period = scrambled(pde), pde.domain.high * np.eye(pde.dim)[0]
    x = np.full((1, pde.dim), 0.3) - 0.3 * np.eye(pde.dim)[0]
    sides = np.vstack([x + 1e-5 * period, x + (1 - 1e-5) * period, x - 2 * period])
    assert np.ptp(solver.predict(sides, 0.4)) < 1e-3
    slopes = solver.predict_gradient(sides, 0.4)
    assert np.ptp(slopes, axis=0).max() < 1e-2 * np.abs(slopes).max()


@given(st.integers(1, 5), st.integers(0, 99), st.booleans())
def test_a_normal_points_out_of_the_surface(dim, seed, ball):
    rng = np.random.default_rng(seed)
    low, periodic = rng.normal(size=dim), np.arange(dim) % 2 == 1
    domain = Ball(low, 1.5) if ball else Box(low, low + rng.uniform(1, 2, dim), periodic)
    stream = Stream.start(seed, 0, tf.range(20))
    x, normal = domain.surface(stream, dim, "float64"), domain.normals(stream, dim, "float64")
    assert np.all(domain.excludes(x + 1e-3 * normal))
    np.testing.assert_allclose(np.min(domain.gaps(x - 1e-7 * normal), axis=1), 1e-7, rtol=1e-4)


def test_a_sampled_surface_is_outlined_from_its_points():
    shell = bounded.committor(sampled=True).pde.domain
    gaps = shell.gaps(tf.constant(bounded.along_an_axis(10, 1.01, 1.99, 2.01)))
    np.testing.assert_allclose(gaps[:, 0], [0.01, 0.01, -0.01], rtol=0.05)

    def edge(n, rng):
        return rng.permuted(np.stack([rng.random(n), rng.integers(2, size=n)], axis=1), axis=1)

    square = Sampled(lambda n, rng: rng.random((n, 2)), edge)
    gaps = square.gaps(tf.constant([[0.5, 0.1], [0.8, 0.5], [0.5, 1.1]]))
    np.testing.assert_allclose(gaps[:, 0], [0.1, 0.2, -0.1], rtol=0.2)


def growing():
    """u = exp(t² / 2 - t) cos x, so that every mistake about the time shows."""
    return InitialValueProblem.from_functions(
        1, 1.5, 0.0, 0.5, diffusion=lambda dw: 2**0.5 * dw, reaction=lambda t, u: t * u,
        initial=lambda x: ops.cos(x), exact=lambda t, x: np.exp(t**2 / 2 - t) * np.cos(x),
    )  # fmt: skip


def test_a_forward_solution_has_no_residual():
    def truth(t, x):
        return ops.exp(t**2 / 2 - t) * ops.cos(x)

    found = residual(growing(), truth, 0.3, np.ones((1, 1)), seed=0, shot_dt=1e-5)
    assert np.abs(found).max() < 1e-4


@pytest.mark.slow
def test_everything_speaks_in_forward_time(tmp_path, monkeypatch, capsys):
    solver = ShotgunSolver(growing(), steps=300, random_state=0, verbose=0).fit()
    t, x = np.array([0.0, 0.4, 1.5]), np.zeros((3, 1))
    truth = pytest.approx(np.exp(t**2 / 2 - t), rel=0.02)
    assert solver.predict(x, t) == truth and solver.predict() == solver.predict(t=1.5)
    assert np.ravel(solver.model_((t.astype("f"), x.astype("f")))) == truth
    table = solver.error_table(time_steps=3)
    assert table["t"].tolist() == [0, 0.5, 1, 1.5] and table["rel_l2_error"].max() < 0.03
    assert table["terminal_rel_l2_error"][0] < 1e-6 < table["terminal_rel_l2_error"][3]
    predicted, true = (line.get_ydata() for line in plots.plot_slice(solver, t=0.4).lines)
    assert true.max() == pytest.approx(np.exp(-0.32), rel=0.01)
    np.testing.assert_allclose(predicted, true, atol=0.03)
    solver.export(tmp_path / "1")
    serve = tf.saved_model.load(str(tmp_path / "1")).signatures["serving_default"]
    assert serve(t=tf.constant(t, "float32"), x=tf.zeros((3, 1)))["u"].numpy() == truth

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("keras_shotgun.cli.command._look_up", lambda name: growing)
    solver.save("growing.keras")
    pd.DataFrame({"t": t, "x1": 0}).to_csv("points.csv", index=False)
    main(["my:growing", "--load", "growing.keras", "--predict", "points.csv", "--output", "u.csv"])
    assert pd.read_csv("u.csv")["u"].to_numpy() == truth
    main(["my:growing", "--load", "growing.keras", "--quiet"])
    lines = {line[:21].strip(): line[21:] for line in capsys.readouterr().out.splitlines()}
    assert "u(1.5, x0)" in lines
    assert float(lines["corrected"].split(",")[0]) == pytest.approx(np.exp(-0.375), rel=2e-3)


def square(boundary, periodic=False, terms=()):
    return PDE.from_functions(
        2, 1.0, domain=Box(0, 1, periodic), diffusion=lambda dw: dw, terminal=lambda: 0.0,
        boundary=boundary, terms=terms,
    )  # fmt: skip


def left(x):
    return x[:, 0] == 0


def test_any_other_condition_or_term_is_another_problem():
    usual, hole = [Dirichlet(1, left), Flux(0)], [Barrier(lambda x: bounded.squares(x) - 0.1)]
    findings = ShotgunModel(square(usual, terms=hole)).findings
    others = [
        square(usual),
        square(usual, terms=[Barrier(lambda x: bounded.squares(x) - 0.2)]),
        square(usual, terms=[Barrier(hole[0].level, 1)]),
        square(usual, [False, True], hole),
        square([Dirichlet(1, left), Dirichlet(0)], terms=hole),
        square([Dirichlet(1, left), Flux(lambda u: -u)], terms=hole),
        square([Dirichlet(1, lambda x: x[:, 0] == 1), Flux(0)], terms=hole),
    ]
    assert not differences(PDEAdapter(square(usual, terms=hole), "float32"), findings)
    assert all(differences(PDEAdapter(pde, "float32"), findings) for pde in others)


def test_conditions_and_terms_can_be_pickled():
    pde = pdes.HJB(
        2, domain=Box(0, 1), boundary=[Flux(2, left), 3], terms=[Barrier(bounded.squares)]
    )
    copy = PDEAdapter(pickle.loads(pickle.dumps(pdes.LogTransform(pde))), "float32")
    values = copy.boundary(tf.zeros((2, 1)), tf.constant([[0, 0.5], [1, 0.5]]))
    assert copy.is_bounded and np.ravel(values) == pytest.approx([0, np.log(3)])


@pytest.mark.parametrize(
    ("boundary", "edges"),
    [
        ([Dirichlet(1.0, lambda x: x[:, 0] < 1e-6), Dirichlet(0.0)], 2),
        ([Dirichlet(1.0, lambda x: x[:, 0] < 1e-6), Flux(0.0)], 0),
        (lambda x: ops.sin(9 * x[:, 0]) + x[:, 1], 0),
    ],
    ids=["a hot side", "beside a flux", "continuous values"],
)
def test_the_network_sees_the_angle_at_each_edge_whose_values_jump(boundary, edges):
    noise = np.array([1.0, 3.0])
    pde = PDE.from_functions(
        2, None, domain=Box(0, 1), diffusion=lambda dw: noise * dw, boundary=boundary
    )
    inputs = ShotgunModel(pde).solution.inputs
    assert ("corners" in inputs.plan.features) == bool(edges)
    if edges:  # close to the corner at zero, the angle is that of x in units of the noise
        angles = np.array([0.1, 0.7, 1.3])
        x = tf.constant(3e-3 * noise * np.c_[np.cos(angles), np.sin(angles)], "float32")
        columns = Corners().columns(inputs, inputs.findings.numbers["corners"], 0 * x[:, :1], x, x)
        assert columns.shape == (3, 2 * edges)
        np.testing.assert_allclose(columns[:, 0], np.pi / 4 - angles, atol=2e-3)
