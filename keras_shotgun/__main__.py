"""The command line: parse, call the solver, print. TensorFlow loads only after parsing."""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence

from keras_shotgun.cli import INTERRUPTED

_EQUATIONS = (
    "hjb, allen-cahn, black-scholes-barenblatt, anisotropic-hjb, max-call, geometric-basket, "
    "default-risk, different-rates, reaction-diffusion, burgers, bender-zhang, linear-quadratic, "
    "bermudan-max-call, uncertain-volatility, merton-portfolio"
)

_METHODS = "shotgun, deep-bsde, fbsnn, sde-matching, diffusion-loss, deep-martnet, pinn"


def _parser() -> argparse.ArgumentParser:
    """Returns the command's options. It imports no TensorFlow, so that `--help` is quick."""
    parser = argparse.ArgumentParser(
        prog="python -m keras_shotgun",
        description="Solve a parabolic PDE by the deep shotgun method, and print u(0, x0).",
        allow_abbrev=False,
    )
    parser.add_argument(
        "equation",
        nargs="?",
        help=f"one of {_EQUATIONS}; or module:attribute, for a PDE, its class or a function "
        "that returns one. Optional with --load.",
    )
    add = parser.add_argument_group("training").add_argument
    add(
        "--method",
        type=str.lower,
        choices=_METHODS.split(", "),
        metavar="NAME",
        help=f"one of {_METHODS} (default: shotgun, or that of --load)",
    )
    add("--dim", type=int, help="the number of coordinates")
    add("--horizon", type=float, help="the final time")
    add("--steps", type=int, help="training steps; with --load, further steps")
    add("--tolerance", type=float, help="train until the relative error is below this")
    add("--time-limit", type=float, metavar="SECONDS", help="train for at most about so long")
    add("--seed", type=int, default=0, help="the random seed (default: 0)")
    add("--load", metavar="FILE", help="start from this saved solver")
    add("--resume", metavar="FOLDER", help="back up here, and carry on from a backup found here")
    add = parser.add_argument_group("output").add_argument
    add("--csv", metavar="FILE", help="write the error table")
    add("--save", metavar="FILE", help="write the solver, as .keras")
    add("--export", metavar="PATH", help="write a SavedModel; or to NAME.py, a module for NumPy")
    add("--plot", metavar="FILE", help="write a picture of the fit; needs matplotlib")
    add("--predict", metavar="FILE", help="a CSV file of points: x1, x2, ... and optionally t")
    add("--output", metavar="FILE", help="write those predictions here, not to the screen")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the points' decimal mark, . or ,")
    add("--encoding", metavar="NAME", help="that of the points, such as cp1252, if not Unicode")
    add("--quiet", action="store_true", help="show no progress")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Runs the command, and returns its exit status.

    A user's mistake gets one line, no traceback.
    """
    parser = _parser()
    options = parser.parse_args(argv)
    if not options.equation and not options.load:
        parser.error("name an equation, or pass --load")
    if (options.output or options.decimal or options.encoding) and not options.predict:
        parser.error("--output, --decimal and --encoding need --predict")
    if not options.equation and (options.dim is not None or options.horizon is not None):
        parser.error("--dim and --horizon need an equation: a saved solver keeps its own")

    # oneDNN announces itself whatever the log level, and XLA's steps do not need it.
    os.environ.setdefault("TF_ENABLE_ONEDNN_OPTS", "0")
    from keras_shotgun.cli import command

    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: print(
            f"warning: {message}", file=sys.stderr
        )
        try:
            return command.run(options)
        except (ValueError, TypeError, OSError, ImportError, FloatingPointError) as error:
            print(f"error: {error}", file=sys.stderr)
            return 1
        except KeyboardInterrupt:
            return INTERRUPTED


if __name__ == "__main__":
    sys.exit(main())
