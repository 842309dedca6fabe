"""Every code block of the manual runs. `.ci/run` does what the README's two commands do."""

import gc
import math
import re
import shlex
import subprocess
import sys
from functools import partialmethod
from pathlib import Path

import gallery
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from exported import assert_exported_alike
from problems.families import black_call
from problems.jumping import merton_call
from problems.perpetual import FIRST_CONSUMPTION, growth
from problems.steering import least_cost
from scipy import special
from truth import assert_exact_solves

from keras_shotgun import PDE, ShotgunModel, ShotgunSolver
from keras_shotgun.__main__ import main
from keras_shotgun.base_solver import Solver
from keras_shotgun.training.path_model import PathModel

ROOT = Path(__file__).parent.parent


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # One round is enough to check a page.
    monkeypatch.setattr("keras_shotgun.pilot.budget._WORK", 0)


def code(name, language="python"):
    return "".join(re.findall(rf"```{language}\n(.*?)```", (ROOT / name).read_text(), re.DOTALL))


def commands(name):
    return [shlex.split(line) for line in code(name, "sh").replace("\\\n", "").splitlines()]


def run_page(name):
    return gallery.run(ROOT / name)


def test_no_page_is_left_out():
    for page in (ROOT / "docs").glob("*.md"):
        if "```" in page.read_text():
            assert f'"docs/{page.name}"' in Path(__file__).read_text()


def test_links_lead_somewhere():
    for page in (*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md"), *ROOT.glob("results/*.md")):
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            path = page.parent / target if target else page
            assert path.exists(), f"{page.name} links to {target}"
            if anchor:
                titles = re.findall(r"^#+ (.*)", path.read_text().lower(), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", t).replace(" ", "-") for t in titles]


def test_the_page_on_installing_tries_the_readmes_command():
    assert shlex.join(commands("docs/install.md")[-1]) in code("README.md", "sh")


@pytest.mark.slow
def test_the_readme_solves_an_equation():
    solver = run_page("README.md")["solver"]
    # E cos(a . X) = exp(-|a|² / 2), less the discount
    assert solver.predict() == pytest.approx(math.exp(-0.55), rel=1e-3)


@pytest.mark.slow
def test_the_first_page_ends_in_a_checked_answer():
    page = run_page("docs/first-steps.md")
    assert page["solver"].predict() == pytest.approx(page["black"], rel=1e-3)
    assert page["printed"][-1] in code("docs/first-steps.md", "text")


# Keras leaves the log open when a fit raises.
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_the_example_goes_from_a_crash_to_served_prices(monkeypatch):
    monkeypatch.syspath_prepend(Path.cwd())
    page = run_page("docs/keras.md")
    gc.collect()
    deltas = page["deltas"]
    assert deltas[0] == pytest.approx(deltas[0].mean(), rel=0.03) and (deltas[1] > deltas[0]).all()
    assert len(Path("log.csv").read_text().splitlines()) == 11
    ((program, *options),) = commands("docs/keras.md")
    subprocess.check_call([Path(sys.executable).with_name(program), *options, "--outdir", "."])
    np.testing.assert_allclose(np.load("u.npy"), page["prices"][:1], rtol=1e-5)


def test_each_equation_in_the_guide_is_accepted_and_has_the_stated_solution():
    equations = [pde for pde in run_page("docs/equations.md").values() if isinstance(pde, PDE)]
    assert len(equations) == 8
    for pde in equations:
        ShotgunModel(pde)
        assert_exact_solves(pde)


def test_each_problem_with_a_boundary_is_accepted():
    page = run_page("docs/boundaries.md")
    for name in ("up_and_out", "poisson", "saver", "ring"):
        ShotgunModel(page[name])
    for name in ("poisson", "ring"):
        assert_exact_solves(page[name])


def test_the_call_with_market_data_is_accepted():
    model = ShotgunModel(run_page("docs/dates.md")["call"])
    assert model.equation.dates.tolist() == [0.4, 1.4]
    assert model.findings.numbers["knots"].numpy().tolist() == [0.5, 1.0]


def test_the_beads_passage_time_is_about_what_its_page_says():
    page = run_page("docs/transitions.md")
    lifetime = ShotgunModel(page["passage_time"]).findings.numbers["lifetime"].numpy()
    assert lifetime == pytest.approx(2448, rel=0.25)
    assert ShotgunModel(page["committor"]).plan.barrier_form == "logistic"


@pytest.mark.slow
def test_the_car_parks_at_the_least_cost(tmp_path):
    def motion(lib, x, control):
        return [x[3] * lib.cos(x[2]), x[3] * lib.sin(x[2]), x[3] * control[0], control[1]]

    page, truth = (
        run_page("docs/steering.md"),
        least_cost(motion, 2, [0, 0, 0, 1], [2, 0.5, 0, 0], 300, 2),
    )
    solver = page["solver"]
    assert solver.method_ == "Riccati" and solver.predict() == pytest.approx(truth, rel=1e-3)
    assert page["drive"].realised == pytest.approx(truth, rel=0.01)
    assert solver.estimate().eval(f"reliable & (abs(value / {truth} - 1) < 1e-3)").all()
    assert_exported_alike(solver, tmp_path)


def test_the_swing_is_accepted():
    assert len(ShotgunModel(run_page("docs/systems.md")["swing"]).equation.unknowns) == 3


@pytest.mark.slow
def test_the_growth_model_finds_its_saddle_path():
    page = run_page("docs/infinite-horizon.md")
    assert page["value"] == pytest.approx(growth().truth()[0], rel=1e-4)
    np.testing.assert_allclose(page["consumption"], FIRST_CONSUMPTION, rtol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("name", gallery.PAGES)
def test_an_example_of_the_gallery_passes_its_own_check(name, tmp_path):
    assert "assert " in code(f"docs/gallery/{name}.md") and code(f"docs/gallery/{name}.md", "text")
    page = run_page(f"docs/gallery/{name}.md")
    assert page["figure"].axes[0].has_data()
    plt.close("all")
    assert_exported_alike(page.get("solver") or page["pricer"], tmp_path)
    if name == "basket":
        assert page["price"]["network"] == pytest.approx(page["samples"].mean(), rel=0.01)


def test_the_notebook_is_its_page():
    assert (gallery.GALLERY / "basket.ipynb").read_text() == gallery.notebook("basket")


@pytest.mark.slow
def test_the_working_day_has_the_greeks_of_a_quadrature():
    def price(spots, volatilities):
        levels = np.arange(0.005, 100, 0.01)[:, None]
        above = special.ndtr(np.log(spots / levels) / volatilities - volatilities / 2)
        return 0.01 * np.sum(1 - above.prod(axis=1))

    page, spots, volatilities = run_page("docs/greeks.md"), np.full(2, 100.0), np.array([0.2, 0.3])
    for name, moves in (("deltas", (1e-3, 0)), ("vegas", (0, 1e-6))):
        bumped = [price(spots + moves[0] * k, volatilities + moves[1] * k) for k in np.eye(2)]
        truth, found = (bumped - price(spots, volatilities)) / sum(moves), page[name]
        assert np.all(np.abs(found["value"] - truth) < found["high"] - found["low"])
        np.testing.assert_allclose(found["value"], truth, rtol=0.08)
    truth = price(spots, volatilities + [0.01, 0.02])
    assert page["tomorrow"].predict() == pytest.approx(truth, rel=0.01)
    assert page["paths"].realised.mean() == pytest.approx(truth, rel=0.05)


@pytest.mark.slow
def test_a_family_of_puts_has_blacks_prices():
    page = run_page("docs/families.md")
    np.testing.assert_allclose(page["prices"], black_call(11, 9.5, np.r_[2:5] ** 2 / 100), 5e-3)
    np.testing.assert_allclose(page["by_spot"], black_call(11, np.r_[9:10:5j], 0.09), 1e-2)
    np.testing.assert_allclose(page["by_strike"], black_call(np.r_[10:12:5j], 9.5, 0.09), 1e-2)


@pytest.mark.slow
def test_the_call_with_jumps_has_mertons_price():
    page = run_page("docs/jumps.md")
    truth = merton_call().exact(np.zeros((1, 1)), np.array([[100.0]])).item()
    assert page["price"] == pytest.approx(truth, rel=5e-3)
    assert page["checked"].eval(f"reliable & (low < {truth} < high)").all()


@pytest.mark.slow
def test_the_population_stays_normal_with_the_defaults():
    page = run_page("docs/integrals.md")
    variance = 0.1 * (0.1 * np.tanh(0.1) + 0.05) / (0.1 + 0.05 * np.tanh(0.1))
    truth = (2 * np.pi * variance) ** -5
    assert page["peak"] == pytest.approx(truth, rel=5e-3)
    assert page["checked"].eval(f"reliable & (low < {truth} < high)").all()


@pytest.mark.slow
def test_the_baselines_page_checks_an_answer():
    page = run_page("docs/baselines.md")
    truth = page["pde"].exact(np.zeros((1, 1)), page["pde"].x0[None])
    assert page["second"].predict() == pytest.approx(truth, rel=0.01)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::keras_shotgun.ConvergenceWarning")
def test_the_command_lines_run(monkeypatch):
    """With one uncompiled step and no report: test_command.py makes a whole run."""
    fit = Solver.fit
    monkeypatch.setattr(Solver, "fit", lambda self, **kw: fit(self.set_params(steps=1), **kw))
    monkeypatch.setattr(PathModel, "compile", partialmethod(PathModel.compile, run_eagerly=True))
    monkeypatch.setattr("keras_shotgun.cli.command.print_report", lambda solver: None)
    monkeypatch.setattr("keras_shotgun.error.steps.MOST_STEPS", 4)
    monkeypatch.syspath_prepend(".")
    Path("my_module.py").write_text("from closed_forms import heat as my_pde")
    pd.DataFrame(np.full((2, 50), 100.0)).add_prefix("x").to_csv("points.csv", index=False)
    for command in commands("docs/command-line.md"):
        assert main(command[3:]) == 0
    assert pd.read_csv("prices.csv").shape == (2, 101)


@pytest.mark.slow
def test_the_strategy_example_saves_a_solver():
    # A strategy for several workers must be made before TensorFlow has run anything.
    subprocess.run([sys.executable, "-c", code("docs/scaling.md")], check=True)
    solver = ShotgunSolver.load("hjb.keras")
    truth = solver.pde.exact(np.zeros((1, 1)), solver.pde.x0[None])
    assert solver.predict() == pytest.approx(truth, rel=0.01)
