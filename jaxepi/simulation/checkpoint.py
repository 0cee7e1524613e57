"""The file from which a long run goes on.

It is an `archive`. The header has the `setting`, which `origin.py` works out, and how many
times are `done`. Arrays have names such as "state/people/0" and "saved/totals/2": there
is one for each state, or pair of states, in alphabetical order.
"""

import pathlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi._numerics import archive
from jaxepi.methods.shared.people import is_coded
from jaxepi.methods.shared.state import State, parts_of

FORMAT, VERSION = "jaxepi checkpoint", 2


def save(
    path: pathlib.Path, origin: Mapping[str, str], done: int, arrays: Mapping[str, Any]
) -> None:
    header = {"format": FORMAT, "version": VERSION, "setting": origin, "done": done}
    archive.write(path, header, arrays)


def load(
    path: pathlib.Path,
    origin: Mapping[str, str],
    version_1_mismatch: Callable[[Mapping[str, Any]], str | None],
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Return the header and the arrays, if the file is from this call."""
    aside = "It was left as it is: move it aside to start anew, or name another file."
    header, arrays = archive.read(path, FORMAT, VERSION, ("setting", "done"), aside)
    if header["version"] == 1:
        why = version_1_mismatch(header)
    else:
        other = [name for name in origin if header["setting"].get(name) != origin[name]]
        why = other and f"it differs in {', '.join(other)}"
    if why:
        raise ValueError(f"{path} is from another run: {why}. {aside}")
    return header, arrays


def fields_of(state: State) -> dict[str, list[Any]]:
    """The state's arrays, under their stored names."""
    x = parts_of(state)

    def split(people: Any) -> list[Any]:
        if people is None or is_coded(people):
            return jax.tree.leaves(people)
        rows = jnp.split(people, x.layout.starts[1:-1])
        return [rows[i] for i in alphabetical(x.layout.states)]

    tangents = [*split(x.tangents.counts), x.tangents.score] if x.tangents else []
    return {
        "t": [state.t],
        "origin": [x.clock.origin],
        "tick": [x.clock.tick],
        "people": split(x.people),
        "places": jax.tree.leaves(x.places),
        "joint": jax.tree.leaves((x.pairs, x.distribution, tangents, x.memory)),
        "flows": [x.flows[i] for i in alphabetical(x.layout.pairs)],
    } | ({"remainders": jax.tree.leaves(x.remainders)} if x.remainders else {})


def state_from(fields: Mapping[str, list[Any]], like: State) -> State:
    x = parts_of(like)
    states = np.argsort(alphabetical(x.layout.states))
    pairs = np.argsort(alphabetical(x.layout.pairs))

    def joined(rows: list[Any]) -> list[Any]:
        return [np.concat([rows[i] for i in states])] if len(rows) > 1 else rows

    flows = np.array([fields["flows"][i] for i in pairs], x.flows.dtype)
    joint = fields["joint"]
    leaves = fields["t"] + fields["origin"] + fields["tick"] + joined(fields["people"])
    rest = len(joint) - 1 - len(jax.tree.leaves(x.memory))
    joint = [*joined(joint[:rest]), *joint[rest:]] if x.tangents else joint
    leaves += [flows, *fields["places"], *joint, *fields.get("remainders", ())]
    return jax.tree.unflatten(jax.tree.structure(like), map(jnp.asarray, leaves))


def alphabetical(keys: Sequence[Any]) -> list[int]:
    return sorted(range(len(keys)), key=lambda i: [x or "" for x in keys[i]])
