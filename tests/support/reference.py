"""R's answers, as the scripts in tests/reference stored them."""

import json
from pathlib import Path

import numpy as np

FOLDER = Path(__file__).parents[1] / "reference"


def reference(subject):
    """What `subject`.R wrote. Lists of numbers become arrays, in which R's NA is NaN."""
    return json.loads((FOLDER / f"{subject}.json").read_text("utf-8"), object_hook=_with_arrays)


def _with_arrays(record):
    return {name: np.array(v, float) if _is_numeric(v) else v for name, v in record.items()}


def _is_numeric(values):
    return isinstance(values, list) and all(
        v is None or isinstance(v, int | float) or _is_numeric(v) for v in values
    )
