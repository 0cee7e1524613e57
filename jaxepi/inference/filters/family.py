"""A stochastic model and its data as a function of parameters, for the searches."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxepi._numerics.compiling import compiled, split_arrays
from jaxepi._numerics.faults import Faults, any_failed, merge, raise_known
from jaxepi._numerics.placement import batch_width
from jaxepi._numerics.programs import Program
from jaxepi._numerics.settings import searching
from jaxepi._numerics.text import warn
from jaxepi.inference.constraints import constraint_faults, unconstrained
from jaxepi.inference.filters.bootstrap import Sizes, filtered
from jaxepi.inference.filters.swarm import Task, read_task
from jaxepi.inference.fit.space import Space, Vector, read_guess
from jaxepi.methods.shared.size import check_particles

Setup = Callable[[Any], tuple[Any, ...] | Mapping[str, Any]]


class Family(eqx.Module):
    """`initial` marks the entries of a vector that act on the first people alone."""

    space: Space
    guess: PyTree
    program: Program
    initial: tuple[bool, ...] = eqx.field(static=True)
    particles: int = eqx.field(static=True)
    counts: int = eqx.field(static=True)  # In the state of one particle.

    def __call__(self, x: Vector) -> Task:
        parts = self.program(self.space.leaves(self.space.values(x)))
        task, start = (rest.joined(arrays) for arrays, rest in parts)
        return task._replace(setting=task.setting.replace(start=start))

    @property
    def width(self) -> int:
        """How many of its filters to run at once."""
        return batch_width(lambda: self.particles * self.counts)

    def params(self, x: Vector) -> PyTree:
        return self.space.at((self.guess, None), x)[0]


def read_family(
    setup: Setup, guess: PyTree, key: PRNGKeyArray, particles: int
) -> tuple[Family, Faults]:
    """It is tried at the guess first, where a mistake gets its usual error."""
    if not callable(setup):
        raise TypeError(
            f"setup is {setup!r:.80}. Pass a function from the parameters to the arguments "
            "of particle_filter."
        )
    tree = read_guess(guess), None
    space = Space.of(tree)

    def task_at(params: PyTree) -> tuple[Task, Faults]:
        given = setup(params)
        try:
            args, named = ((), given) if isinstance(given, Mapping) else (given, {})
            inspect.signature(read_task).bind(key, *args, **named)
        except TypeError as error:
            raise TypeError(
                f"setup must return the arguments of particle_filter from model to method, "
                f"as a tuple; or as a dict, which may have observe or delay too: {error}."
            ) from None
        return read_task(key, *args, **named)

    def arrays(leaves: list[Array]) -> Any:
        task = task_at(space.filled(tree, leaves)[0])[0].unscored()
        rest = task._replace(setting=task.setting.replace(start=None, key=None))
        return split_arrays(rest), split_arrays(task.setting.start)

    at_guess, faults = task_at(unconstrained(tree[0]))
    raise_known(faults := merge(constraint_faults(tree), faults))
    check_particles(at_guess.setting, particles)
    with searching("any"):
        program = Program(arrays, space.leaves(space.start))
    later, first = program.sources()
    for (name, _), *used in zip(space.shapes, later, first, strict=True):
        if not any(used):
            warn(f"setup makes no use of {name}, so the data say nothing about it.")
    initial = np.repeat(
        np.logical_not(later), [np.prod(x, dtype=int) for _, x in space.shapes]
    )
    sizes = particles, at_guess.setting.counts
    return Family(space, tree[0], program, tuple(initial.tolist()), *sizes), faults


@compiled
def estimate(family: Family, point: tuple[Vector, PRNGKeyArray]) -> Array:
    """The log-likelihood by one filter: minus infinity where the model fails."""
    x, key = point
    task = family(x)
    task = task._replace(setting=task.setting.replace(key=key))
    found, faults = filtered(task, Sizes(family.particles))
    return jnp.where(any_failed(faults), -jnp.inf, found.log_likelihood)


def keys_for(key: PRNGKeyArray, number: Any, count: int) -> PRNGKeyArray:
    return jax.random.split(jax.random.fold_in(key, number), count)
