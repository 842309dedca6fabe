"""The public names, signatures and options. `python tests/surface.py` prints them as JSON."""

import argparse
import importlib
import inspect
import json
from unittest import mock

import keras_shotgun
from keras_shotgun.__main__ import main
from keras_shotgun.plan import Plan

MODULES = ("", ".pdes", ".domains", ".boundaries", ".terms", ".baselines", ".callbacks", ".plots")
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
    "evaluate",
    "save_weights",
    "load_weights",
    "exact",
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


def surface():
    plan = Plan(1.0, 0.1, 1, 1, 1, True)
    fields = [name for name in plan.to_dict() if hasattr(plan, name)]
    found = {"options": options(), "plan_": [f"*{name}" for name in fields]}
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
