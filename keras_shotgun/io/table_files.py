"""Tables of results, written as CSV."""

from pathlib import Path
from typing import Any

import pandas as pd
import tensorflow as tf

from keras_shotgun.basics import files
from keras_shotgun.basics.spreadsheets import as_text

# Enough rows to tell a table from a program or a letter that has a comma in its first line.
_ROWS_TO_CHECK = 50
# Every table of predictions has the first, and every error table the second.
_OWN_COLUMNS = "u", "residual_rms"


def checked_path(name: str, path: Any) -> str:
    """Returns where to write a table. Only another table, or an empty file, may be there."""
    target = files.writable(name, path)
    is_taken = tf.io.gfile.exists(target) and tf.io.gfile.stat(target).length
    if is_taken and Path(target).suffix.lower() not in (".csv", ".tsv") and not _is_table(target):
        raise ValueError(
            f"`{name}` would replace {target}, which is not a table. Choose a name that ends in "
            ".csv."
        )
    return target


def _is_table(target: str) -> bool:
    """Returns whether the file has a column of numbers that only our tables have."""
    try:
        with files.local_copy(target) as local:
            table = pd.read_csv(local, nrows=_ROWS_TO_CHECK, compression=None)
    except ValueError:
        return False
    return any(name in table.select_dtypes("number") for name in _OWN_COLUMNS)


def write(table: pd.DataFrame, target: str) -> None:
    """Writes to a `checked_path`, with users' text kept from being run by a spreadsheet."""
    with files.replacing(target) as scratch:
        as_text(table).to_csv(scratch, index=False, encoding="utf-8")
