"""Older file formats, brought up to today's with the settings that they were trained with."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Protocol

from keras_shotgun.ansatz.inputs import Inputs
from keras_shotgun.basics import Array
from keras_shotgun.findings import Findings, Scan
from keras_shotgun.io.model_config import FORMAT
from keras_shotgun.pilot.survey import Requests

_FORMAT_2_NETWORK = (("width", 48), ("gates", 16), ("moments", 4), ("projection_gain", 0.25))
_FORMAT_2_FEATURES: tuple[str, ...] = (
    "radius",
    "index",
    "maximum",
    "minimum",
    "hinges",
    "running_cost",
)
_FORMAT_2_FEATURES += ("terminal", "late_terminal")


def upgraded(config: dict[str, Any]) -> dict[str, Any]:
    """A saved config, or the header of a file of weights, in today's format."""
    if config["format"] > FORMAT:
        raise ValueError(
            f"This solver was saved in format {config['format']}, and this keras_shotgun reads "
            f"up to format {FORMAT}. Upgrade the package."
        )
    config = copy.deepcopy(config)
    for step in (_from_format_1, _from_format_2)[config["format"] - 1 :]:
        step(config)
    if config["format"] < 9 and "course" in config:
        _from_course_of_format_8(config)
    return config


def _from_course_of_format_8(header: dict[str, Any]) -> None:
    """It kept no rounds, so a resumed fit takes the one that was running for its first."""
    kept = {
        k: v for k, v in header["course"].items() if k in ("start", "budget", "seconds", "finished")
    }
    header["course"] = kept | {"exact_validation": bool(header["plan"].get("start_steps"))}


def upgraded_fit_state(stored: Mapping[str, Array]) -> dict[str, Array]:
    """Up to format 8, two parts of an unfinished fit had other names."""
    renamed = {"least_error": "best.error"}
    return {renamed.get(k, k.replace("untrained.", "start.")): part for k, part in stored.items()}


def _from_format_1(config: dict[str, Any]) -> None:
    config["plan"]["turned_shots"] = False


def _from_format_2(config: dict[str, Any]) -> None:
    network = config["settings"]["network"]
    name = "user" if isinstance(network, dict) else network or "gated"
    config["settings"] |= {"tolerance": None, "time_limit": None}
    config["plan"] |= {"network": name, "network_options": () if network else _FORMAT_2_NETWORK}


class _Surveyed(Protocol):
    findings: Findings

    def _requests(self) -> Requests: ...

    def _survey(self, starts: Array | None, requests: Requests) -> Inputs: ...


def inputs_of_bare_weights(model: _Surveyed) -> Inputs:
    """Up to format 2, a file of weights held no plan, so the pilot decides again as it did then."""
    requests = replace(
        model._requests(), reach_zero=False, adaptive=False, features=_FORMAT_2_FEATURES
    )
    requests = replace(requests, network="gated", network_options=_FORMAT_2_NETWORK)
    starts = model.findings.bounds.starts
    inputs = model._survey(None if starts is None else starts.numpy(), requests)
    identity = replace(inputs.findings.identity, further_parts=None, outline=None, column_sums=None)
    findings = replace(inputs.findings, identity=identity, scan=Scan())
    return replace(inputs, plan=replace(inputs.plan, refusals=()), findings=findings)
