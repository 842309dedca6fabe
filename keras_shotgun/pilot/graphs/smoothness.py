"""Finds the nodes that rounding does not make smooth.

A residual at a point cannot see a kink or a jump in u, so neither can training or `error_`. The
features must therefore have none before the horizon, in x or in t.
"""

from collections.abc import Collection, Sequence

import numpy as np

from keras_shotgun.basics.expression import (
    EXTREMES,
    LINEAR,
    ROOTS,
    SEARCHES,
    SWITCHES,
    TIME,
    Node,
)
from keras_shotgun.pilot.graphs.reader import GraphReader
from keras_shotgun.pilot.graphs.rounding import STEPS, Probe

_JUMPS = STEPS | SEARCHES | {"Equal", "NotEqual"}
_REDUCTIONS = "Sum", "Mean", "Prod", "Einsum", "MatMul", "BatchMatMulV2"
# Of its median: a root whose argument gets this small has a kink there, as sqrt(x²) shows.
_NEAR_ZERO = 0.01


def rough_nodes(
    reader: GraphReader, nodes: Sequence[int], rounded: Collection[int], probe: Probe
) -> dict[int, str]:
    """Returns those that have a kink or a jump in x, with the operation that it comes from."""
    found: dict[int, str] = {}
    for index in filter(reader.varies, nodes):
        node = reader.expression.nodes[index]
        if inherited := [found[k] for k in node.inputs if k in found]:
            found[index] = inherited[0]
        elif index not in rounded and _is_rough(reader, index, probe):
            found[index] = node.kind
    return found


def _is_rough(reader: GraphReader, index: int, probe: Probe) -> bool:
    node, stated = reader.expression.nodes[index], reader.equation.stated.dim
    if node.kind in ROOTS and reader.varies(base := node.inputs[0]):
        power = reader.value(node.inputs[1]).numpy() if node.kind == "Pow" else 0.5
        if np.all(power % 1 == 0) or _is_reduced(reader, base):
            return False
        (values,) = reader.columns([base], probe.t, probe.x)
        return not np.all(np.min(values, axis=0) > _NEAR_ZERO * np.median(values, axis=0))
    if not (node.kind in SWITCHES | EXTREMES or _jumps(reader, node)):
        return False
    # A kink in the parameters alone does no harm, since no path crosses it.
    shuffled = np.hstack([np.roll(probe.x[:, :stated], 1, axis=0), probe.x[:, stated:]])
    moving = [k for k in node.inputs if reader.varies(k)]
    sides = (reader.expression.run(moving, probe.t, probe.x * 0 + x) for x in (probe.x, shuffled))
    return not all(map(np.array_equal, *sides))


def _is_reduced(reader: GraphReader, index: int) -> bool:
    """Returns whether a node is a multiple of a sum or a product over many elements.

    If it is never negative, as under a norm's root, it vanishes at one point that no path meets.
    """
    node = reader.expression.nodes[index]
    moving = [k for k in node.inputs if reader.varies(k)]
    if node.kind in _REDUCTIONS and reader.size(index) < max(map(reader.size, moving)):
        return True
    is_multiple = len(moving) == 1 and node.kind in LINEAR | {"Mul", "RealDiv"}
    return is_multiple and _is_reduced(reader, moving[0])


def _jumps(reader: GraphReader, node: Node) -> bool:
    is_truncated = node.kind == "Cast" and node.attributes["DstT"] != "real"
    return node.kind in _JUMPS or (is_truncated and reader.value(node.inputs[0]).dtype.is_floating)


def jumps_in_time(reader: GraphReader, nodes: Sequence[int]) -> list[int]:
    """Returns those that jump as the time passes, and do not depend on x."""
    timed = sorted(reader.expression.moved_by(TIME).intersection(nodes))
    return [k for k in timed if not reader.varies(k) and _jumps(reader, reader.expression.nodes[k])]
