"""Reading text, and following the calls that an error suggests."""

import ast
import io
import re
import warnings

import numpy as np


def opened(data):
    if isinstance(data, str):
        return io.StringIO(data)
    return io.BytesIO(data) if isinstance(data, bytes) else data


def quietly(reader, data, *args, **options):
    """With any warning as an error."""
    with warnings.catch_warnings(action="error"):
        return reader(opened(data), *args, **options)


def suggested(error):
    """The keyword arguments of each call in its message."""
    calls = re.findall(r"^  (read_\w+\(.*\))$", str(error), re.MULTILINE)
    calls = [ast.parse(call, mode="eval").body.keywords for call in calls]
    return [{k.arg: ast.literal_eval(k.value) for k in call} for call in calls]


def weights_of(graph):
    """A dict from the labels of each edge to its weight."""
    weights = graph.weights
    weights = [None] * len(graph.edges) if weights is None else weights.tolist()
    ends = [tuple(graph.labels[i] for i in edge) for edge in graph.edges.tolist()]
    return dict(zip(ends, weights, strict=True))


def covered(series):
    """For each count that is not missing: its date, its days and its value."""
    rows = zip(series.dates, np.diff(series.ts), series.values, strict=True)
    return [(str(date), int(days), x) for date, days, x in rows if not np.isnan(x)]
