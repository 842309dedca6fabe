"""The names, signatures and options that the manual shows. Run this to print them as JSON."""

import argparse
import importlib
import inspect
import json
import re
from pathlib import Path
from unittest import mock

import keras_shotgun
from keras_shotgun.__main__ import main
from keras_shotgun.plan import Plan

MODULES = ["", ".pdes", ".domains", ".curves", ".boundaries", ".terms", ".baselines", ".callbacks"]
MODULES += [".plots"]
DOCS = Path(__file__).parent.parent / "docs"
METHODS = [
    "fit",
    "predict",
    "predict_gradient",
    "predict_hessian",
    "predict_control",
    "predict_exercise",
    "estimate",
    "error_table",
    "score",
    "save",
    "load",
    "export",
    "get_params",
    "set_params",
    "paper",
    "from_functions",
    "compile",
    "load_weights",
    "exact",
    "side",
    "from_zero_rates",
    "from_discounts",
]


def signature(function):
    """Each argument as `name`, `*name` if only by keyword, and `=default` if it has one."""
    described = []
    for parameter in inspect.signature(function).parameters.values():
        stars = {"KEYWORD_ONLY": "*", "VAR_POSITIONAL": "**", "VAR_KEYWORD": "**"}
        default = "" if parameter.default is parameter.empty else f"={parameter.default!r}"
        described.append(stars.get(parameter.kind.name, "") + parameter.name + default)
    return described


def is_ours(member):
    return getattr(member, "__module__", "").startswith("keras_shotgun")


def options():
    with mock.patch.object(argparse.ArgumentParser, "parse_args", autospec=True) as parse:
        parse.side_effect = StopIteration
        try:
            main([])
        except StopIteration:
            actions = parse.call_args.args[0]._actions
    return [
        f"*{name} {choice}".strip()
        for action in actions
        for name in action.option_strings or [action.dest]
        for choice in action.choices or [""]
    ]


def plan_fields():
    """Those that some page writes as `plan_.name`, or that the table of the plan lists."""
    manual = "".join(page.read_text() for page in DOCS.rglob("*.md"))
    table = re.search(r"\| In `plan_` .*?\n\n", manual, re.DOTALL)[0]
    first_column = " ".join(row.split("|")[1] for row in table.strip().splitlines()[2:])
    shown = {*re.findall(r"`(\w+)`", first_column), *re.findall(r"plan_\.(\w+)", manual)}
    return [f"*{name}" for name in sorted(shown) if hasattr(Plan(1.0, 0.1, 1, 1, 1, True), name)]


def surface():
    found = {"options": options(), "plan_": plan_fields()}
    for suffix in MODULES:
        module = importlib.import_module(keras_shotgun.__name__ + suffix)
        for name in module.__all__:
            member, path = getattr(module, name), f"{suffix}.{name}"[1:]
            plain = inspect.ismodule(member) or name.endswith("Warning")
            is_class = inspect.isclass(member)
            found[path] = [] if plain else signature(member.__init__ if is_class else member)
            for method in METHODS if is_class else ():
                if is_ours(getattr(member, method, None)):
                    found[f"{path}.{method}"] = signature(getattr(member, method))
    return found


if __name__ == "__main__":
    rows = (f"{json.dumps(name)}: {json.dumps(parts)}" for name, parts in surface().items())
    print("{\n" + ",\n".join(rows) + "\n}")
