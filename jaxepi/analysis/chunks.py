"""Summaries of more trials than fit in memory."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray, PyTree

from jaxepi._numerics.arrays import as_size, is_traced, on_host
from jaxepi._numerics.faults import raise_known, require_levels
from jaxepi._numerics.memory import require_memory
from jaxepi._numerics.random import read_key
from jaxepi._numerics.settings import usual_settings
from jaxepi._numerics.waiting import progress_bar
from jaxepi.analysis.ensemble import Summary
from jaxepi.simulation.devices import gathered, over, placed

_MARKS = 2048  # Values at which the running distribution is known exactly.


@usual_settings
def summarise_trials(
    trial: Callable[[PRNGKeyArray], PyTree],
    *,
    key: PRNGKeyArray,
    trials: int,
    chunk: int = 10_000,
    quantiles: Sequence[float] | ArrayLike = (0.025, 0.5, 0.975),
    devices: Sequence[Any] | None = None,
    progress: bool = True,
) -> PyTree:
    """`summarise`, with only one chunk of trials in memory at a time. It cannot be traced.

    The trials are those of `simulate(..., key=key, trials=trials)`, however they are
    chunked. Means and standard errors are exact. Quantiles are interpolated between up
    to 2,048 values of the first chunk, so a level is off by about 1 / min(chunk, 2048).

    Args:
        trial: maps a key to arrays, as `lambda key: simulate(..., key=key)["I"]` does.
        key: a JAX random key.
        trials: two or more.
        chunk: how many run at once.
        quantiles: levels from 0 to 1.
        devices: as for `simulate`.
        progress: whether to show a bar once ten seconds have passed.

    Returns:
        A `Summary` in the place of each array.

    Examples:
        >>> key = jax.random.key(0)
        >>> found = je.summarise_trials(
        ...     jax.random.uniform, key=key, trials=4000, chunk=1000
        ... )
        >>> print(f"{found.mean:.1f} ± {found.standard_error:.4f}")
        0.5 ± 0.0045
    """
    if is_traced(key):
        raise TypeError("summarise_trials cannot be traced. Under jit, use summarise.")
    trials = as_size(trials, "trials", 2, bytes_each=8)  # All the keys are held.
    levels = on_host(quantiles, "quantiles")
    raise_known(require_levels(levels))
    chunk = min(as_size(chunk, "chunk"), trials)
    _check_chunk(trial, key := read_key(key), chunk)
    keys = jax.random.split(key, trials)
    split = None if devices is None else over(devices)
    chunk += -chunk % (split.mesh.size if split else 1)
    running = None
    with progress_bar("trials", trials, progress) as bar:
        for first in range(0, trials, chunk):
            # The last chunk is filled up, to share the others' compilation.
            own = keys[np.minimum(np.arange(first, first + chunk), trials - 1)]
            if split is None:
                values = jax.vmap(trial)(own)
            else:
                values = gathered(jax.vmap(trial)(placed(own, split)), split)
            values = jax.tree.map(lambda x, n=trials - first: np.asarray(x)[:n], values)
            running = jax.tree.map(_Running, values) if running is None else running
            jax.tree.map(_Running.add, running, values)
            bar.update(min(chunk, trials - first))
    return jax.tree.map(lambda r: r.summary(levels), running)


def _check_chunk(
    trial: Callable[[PRNGKeyArray], PyTree], key: PRNGKeyArray, chunk: int
) -> None:
    try:
        results = jax.tree.leaves(jax.eval_shape(trial, key))
    except (TypeError, jax.errors.JAXIndexError):
        return  # It reads values on the host, which `vmap` allows and tracing does not.
    # One array at a time also has a sorted copy, and in float64 its offsets and squares.
    held = sum(x.size * x.dtype.itemsize for x in results)
    needed = chunk * (
        held + max((x.size * (x.dtype.itemsize + 16) for x in results), default=0)
    )
    what = f"chunk={chunk:,}, of trials with {sum(x.size for x in results):,} numbers,"
    require_memory(needed, what, "Pass a smaller chunk.", host=True)


class _Running:
    """Moments, extremes, and how many values were below and up to each mark."""

    def __init__(self, first: np.ndarray):
        self.shape, ordered = first.shape[1:], _ordered(first)
        ranks = np.linspace(0, len(first) - 1, min(len(first), _MARKS)).round()
        self.marks = ordered[:, ranks.astype(int)]
        self.below = np.zeros(self.marks.shape, np.int64)
        self.up_to = self.below.copy()
        self.centre = ordered.mean(1, float)
        self.low, self.high = ordered[:, 0], ordered[:, -1]
        self.count, self.total, self.squares = 0, 0.0, 0.0

    def add(self, values: np.ndarray) -> None:
        ordered = _ordered(values)
        offsets = ordered - self.centre[:, None]
        self.count += len(values)
        self.total += offsets.sum(1)
        self.squares += np.square(offsets).sum(1)
        self.low = np.minimum(self.low, ordered[:, 0])
        self.high = np.maximum(self.high, ordered[:, -1])
        for i, (row, marks) in enumerate(zip(ordered, self.marks, strict=True)):
            self.below[i] += row.searchsorted(marks)
            self.up_to[i] += row.searchsorted(marks, "right")

    def summary(self, levels: np.ndarray) -> Summary:
        n, columns = self.count, []
        for i, marks in enumerate(self.marks):
            marks, first = np.unique(marks, return_index=True)
            ranks = np.stack(
                [self.below[i, first], self.up_to[i, first] - 1], 1
            ).ravel()
            values = [self.low[i], *marks.repeat(2), self.high[i]]
            columns.append(np.interp(levels * (n - 1), [0, *ranks, n - 1], values))
        mean = self.centre + self.total / n
        variance = np.maximum(self.squares - self.total**2 / n, 0) / (n - 1)
        quantiles = np.where(np.isnan(mean), np.nan, np.stack(columns, -1))
        return Summary(
            jnp.asarray(mean.reshape(self.shape)),
            jnp.asarray(np.sqrt(variance / n).reshape(self.shape)),
            jnp.asarray(quantiles.reshape(levels.shape + self.shape)),
        )


def _ordered(values: np.ndarray) -> np.ndarray:
    """A sorted row of trials for each entry."""
    rows = np.array(values.reshape(len(values), -1).T, order="C")
    rows.sort()
    return rows
