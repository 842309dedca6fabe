"""Chooses the pooled network's inputs among the candidates, and standardises them."""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from keras_shotgun.basics import Array, Tensor
from keras_shotgun.findings import TINY
from keras_shotgun.pilot.graphs.elements import FEWEST_ELEMENTS, Candidate
from keras_shotgun.pilot.graphs.reader import Unreadable
from keras_shotgun.pilot.graphs.statistics import by_element

# The network's cost grows with each of these. The candidates that g gives come first.
_MOST_SETS, _MOST_INPUTS, _MOST_SUMMARIES = 3, 3, 24
# Of a column's size: one that varies less is constant but for rounding. A layer, which lies within
# [-1, 1], must vary by more than the second number to show anything.
_ROUNDING, _LEAST_LAYER = 1e-5, 1e-3
# A layer is far from its mean at few points, where the usual scaling would make it huge.
_LEAST_SPREAD_OF_LAYER = 0.3
# Of a coordinate's variance. Rounded kinks on the way leave a little even of one that is known.
_UNSEEN = 0.02
# Columns whose correlation is so close to one are linear functions of each other.
_ROUNDING_OF_CORRELATION = 1e-4
# Of their range: sets whose values differ by less would tell the network nothing new.
_SAME_VALUES = 1e-3


class Input(NamedTuple):
    """Some `columns` of the candidate with this `number`, and how they are standardised."""

    number: int
    columns: Array
    mean: Array
    spread: Array

    def of(self, candidates: list[Candidate]) -> Tensor:
        table = candidates[self.number].table
        if len(self.columns) < table.shape[1]:
            table = tf.gather(table, self.columns, axis=1)
        return (table - self.mean) * (1 / self.spread)


class ElementSet(NamedTuple):
    """What the network sees of each element, and the `level` and any `groups` that describe it."""

    inputs: list[Input]
    level: Input
    groups: Array | None


def chosen_inputs(
    candidates: list[Candidate], paths: Array
) -> tuple[list[ElementSet], list[Input]]:
    """Returns the sets, with the largest first, and the summaries.

    Args:
        candidates: At the pilot's points. The last holds the coordinates, of which those are taken
            that no set accounts for.
        paths: The number of each point's path.
    """
    tables = [candidate.table.numpy().astype(float) for candidate in candidates]
    numbers = [k for k, each in enumerate(candidates[:-1]) if _varying(each, tables[k]).any()]
    wide = [k for k in numbers if tables[k].shape[1] >= FEWEST_ELEMENTS]
    summaries = _summaries(candidates, tables, [k for k in numbers if k not in wide])
    groups = _by_size(candidates, tables, wide)
    seen = {each.number for group in (summaries, *groups.values()) for each in group}
    levels = [tables[number] for number in sorted(seen) if not candidates[number].is_layer]
    coordinates = tables[-1]
    if len(unseen := _unexplained(levels if groups else [], coordinates)):
        moving = coordinates[:, unseen]
        mean = by_element(lambda rows: moving[rows].mean(axis=0), paths)
        spread = by_element(lambda rows: moving[rows].std(axis=0), paths)
        own = Input(len(tables) - 1, unseen, mean, spread)
        is_set = len(unseen) >= FEWEST_ELEMENTS or not groups
        (groups.setdefault(len(unseen), []) if is_set else summaries).append(own)
    sets = []
    for _, group in sorted(groups.items(), reverse=True):
        # A layer and the summaries imply the level, which as a further input only slows training.
        inputs = [each for each in group if not candidates[each.number].has_layer][:_MOST_INPUTS]
        level = next((each for each in group if not candidates[each.number].is_layer), group[0])
        sets += [ElementSet(inputs, level, candidates[level.number].groups)] if inputs else []
    if not sets:
        raise Unreadable("it has no set of like elements")
    return sets, summaries[:_MOST_SUMMARIES]


def _varying(candidate: Candidate, table: Array) -> Array:
    """Marks the columns that are finite, and vary by more than their rounding."""
    with np.errstate(all="ignore"):
        least = _LEAST_LAYER if candidate.is_layer else _ROUNDING * np.abs(table).max(axis=0)
        return (table.std(axis=0) > least) & np.isfinite(table).all()


def _summaries(candidates: list[Candidate], tables: list[Array], numbers: list[int]) -> list[Input]:
    """Returns each column of these candidates, unless it is a linear function of an earlier one."""
    summaries, seen = [], list[Array]()
    for number in numbers:
        for column in np.flatnonzero(_varying(candidates[number], tables[number])):
            values = tables[number][:, column]
            standard = (values - values.mean()) / values.std()
            if all(abs(np.mean(standard * other)) < 1 - _ROUNDING_OF_CORRELATION for other in seen):
                seen.append(standard)
                least = _LEAST_SPREAD_OF_LAYER if candidates[number].is_layer else 0.0
                summaries.append(
                    Input(
                        number, np.array([column]), values.mean(), np.maximum(values.std(), least)
                    )
                )
    return summaries


def _by_size(
    candidates: list[Candidate], tables: list[Array], numbers: list[int]
) -> dict[int, list[Input]]:
    """Returns these candidates by their number of elements, less those that repeat another."""
    groups: dict[int, list[Input]] = {}
    roots: set[frozenset[int]] = set()
    for number in numbers:
        candidate, table = candidates[number], tables[number]
        group = groups.setdefault(table.shape[1], [])
        is_copy = any(
            np.abs(tables[k.number] - table).max() <= _SAME_VALUES * np.ptp(table) for k in group
        )
        if not (is_copy or candidate.roots in roots):
            roots.update([candidate.roots] if candidate.roots else [])
            # All elements share one scale, so that like elements stay alike.
            spread = table.std() * (2 if candidate.is_layer else 1)
            group.append(Input(number, np.arange(table.shape[1]), table.mean(), spread))
    return dict([item for item in groups.items() if item[1]][:_MOST_SETS])


def _unexplained(levels: list[Array], coordinates: Array) -> Array:
    """Returns the coordinates that move, and are no linear function of the `levels`.

    Their logarithms and exponentials are tried too, since either side may be in logarithms.
    """
    known = np.hstack([np.ones((len(coordinates), 1)), *levels])
    rows = slice(None, None, max(len(known) // (4 * known.shape[1] + 200), 1))
    known, some = known[rows], coordinates[rows]
    forms = np.hstack(
        [some, np.log(np.abs(some) + TINY), np.exp((some - some.mean(axis=0)).clip(-9, 9))]
    )
    left = forms - known @ np.linalg.lstsq(known, forms, rcond=None)[0]
    shares = (left.var(axis=0) + TINY) / (forms.var(axis=0) + TINY)
    return np.flatnonzero(
        (np.ptp(coordinates, axis=0) > 0) & (shares.reshape(3, -1).min(axis=0) > _UNSEEN)
    )
