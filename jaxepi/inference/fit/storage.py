"""A fit outside the process that made it: in a file, or in a pickle.

The file is an `archive`. Its header has the `params` and the `likelihood` as `_described`
gives them, the `shapes`, `slots` and `own` of the `Space`, the names of the `series`, and
the `functions` that must be passed again. `_arrays` names the rest.
"""

import contextlib
import dataclasses
import json
import pathlib
import pickle
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxepi._numerics import archive
from jaxepi._numerics.arrays import is_traced, to_jax
from jaxepi._numerics.compiling import compiled
from jaxepi._numerics.files import check_folder
from jaxepi._numerics.settings import quiet_about_nan
from jaxepi._numerics.text import number
from jaxepi.inference.constraints import unconstrained
from jaxepi.inference.fit.curvature import Optimum, optimum_at
from jaxepi.inference.fit.problem import Functions, Problem
from jaxepi.inference.fit.search.default import for_default_search
from jaxepi.inference.fit.space import Space, read_guess
from jaxepi.inference.likelihoods import (
    LeastSquares,
    NegativeBinomial,
    Poisson,
    has_labels,
)
from jaxepi.inference.reports import BetaBinomial, Binomial, RoundedNormal

if TYPE_CHECKING:
    from jaxepi.inference.fit.result import Fit

FORMAT, VERSION = "jaxepi fit", 1
_HEADER = ("params", "likelihood", "shapes", "slots", "own", "series", "functions")
# Stored names, which must outlast the names in the code.
_FIELDS = {
    **{name: name for name in ("log_likelihood", "converged", "loss", "steps")},
    **{name: name for name in ("history", "start_losses")},
    **{name: f"_{name}" for name in ("status", "on_bound", "x")},
}
_LIKELIHOODS = {
    kind.__name__: kind
    for kind in (
        Poisson,
        NegativeBinomial,
        LeastSquares,
        Binomial,
        BetaBinomial,
        RoundedNormal,
    )
}


@dataclasses.dataclass(frozen=True)
class Source:
    """The user's functions, from which another process makes the programs again.

    All are equal, so that fits of one shape are pytrees of one structure.

    Attributes:
        functions: as written, or pickled, or None if they are lost.
        wanted: the names of those that there were.
        numbers: what they closed over when they were fitted.
    """

    functions: Functions | bytes | None = dataclasses.field(compare=False)
    wanted: tuple[str, ...] = dataclasses.field(compare=False)
    numbers: list[Any] | None = dataclasses.field(default=None, compare=False)

    @classmethod
    def of(cls, functions: Functions) -> "Source":
        return cls(functions, tuple(k for k, f in functions._asdict().items() if f))


@quiet_about_nan
def runnable(fit: "Fit") -> Problem:
    """The fit's problem, with its programs made again if they were left behind."""
    problem, source = fit._problem, fit._source
    if problem.predict is not None:
        return problem
    if source.functions is None:
        raise ValueError(
            "This fit came from a file or a pickle without its predict. Store it by "
            "fit.save(path), and open it by Fit.load(path, predict)."
        )
    functions = source.functions
    if isinstance(functions, bytes):
        functions = pickle.loads(functions)
    tree = (fit.params, None if functions.likelihood else fit.likelihood)
    problem = for_default_search(problem, functions, tree)
    now, structure = jax.tree.flatten((problem.predict, problem.scoring))
    if source.numbers and [x.shape for x in now] == [x.shape for x in source.numbers]:
        predict, scoring = jax.tree.unflatten(structure, source.numbers)
        problem = dataclasses.replace(problem, predict=predict, scoring=scoring)
    if not is_traced((fit, problem)) and np.isfinite(fit.loss):
        _check_same(fit, problem)
    return problem


def _check_same(fit: "Fit", problem: Problem) -> None:
    if fit._optimum is None:
        pairs = [(fit.loss, _loss(problem, fit._x))]
    else:
        then, now = fit._optimum, optimum_at(problem, fit._x)
        pairs = [
            *((then.expected[k], now.expected[k]) for k in then.expected),
            (then.penalty, now.penalty),
            *(
                (then.losses[k], now.losses[k])
                for k in then.losses
                if not then.squares.any()
            ),
        ]
    for a, b in (map(np.ravel, map(np.asarray, pair)) for pair in pairs):
        if not (close := np.isclose(a, b, 1e-3, 1e-5 * np.nanmax(abs(a)), True)).all():
            raise ValueError(
                f"At the estimates, the functions give {number(b[close.argmin()])} where "
                f"the fit had {number(a[close.argmin()])}. Pass the predict, likelihood "
                "and penalty that were fitted, with their variables as they were."
            )


@compiled
def _loss(problem: Problem, x: Any) -> Any:
    return problem.loss(x)[0]


def pickled(fit: "Fit") -> tuple[bytes, Source]:
    """By cloudpickle, which takes lambdas too. A function that it cannot take is left."""
    import cloudpickle

    problem, source = fit._problem, fit._source
    if isinstance(source.functions, Functions):
        functions = None
        with contextlib.suppress(Exception):  # Any object may refuse, in any way.
            functions = cloudpickle.dumps(source.functions)
        numbers = jax.tree.leaves((problem.predict, problem.scoring))
        source = Source(functions, source.wanted, numbers or source.numbers)
    problem = dataclasses.replace(problem.without_model(), scoring=None, log_probs=None)
    fields = {f.name: getattr(fit, f.name) for f in dataclasses.fields(fit)}
    return cloudpickle.dumps(fields | {"_problem": problem, "_source": None}), source


def unpickled(kind: Any, fields: bytes, source: Source) -> "Fit":
    return kind(**pickle.loads(fields) | {"_source": source})


def save(fit: "Fit", path: Any) -> None:
    if is_traced(fit):
        raise TypeError("fit is traced, and has no numbers to save. Return it first.")
    path, space = pathlib.Path(path), fit._problem.space
    check_folder(path, "path")
    header = {
        "format": FORMAT,
        "version": VERSION,
        "params": _described(fit.params),
        "likelihood": _described(fit.likelihood),
        "shapes": space.shapes,
        "slots": space.slots,
        "own": space.own,
        "series": list(fit._problem.observed),
        "functions": fit._source.wanted,
    }
    archive.write(path, header, _arrays(fit))


def _arrays(fit: "Fit") -> dict[str, Any]:
    problem, optimum = fit._problem, fit._optimum
    arrays = {stored: getattr(fit, name) for stored, name in _FIELDS.items()}
    arrays |= {k: getattr(problem.space, k) for k in ("start", "units", "ranges")}
    rows = {
        "params": jax.tree.leaves(eqx.filter(fit.params, eqx.is_array)),
        "likelihood": jax.tree.leaves(eqx.filter(fit.likelihood, eqx.is_array)),
        "observed": problem.observed.values(),
    }
    if problem.key is not None:
        arrays["key"] = jax.random.key_data(problem.key)
    if optimum is not None:
        arrays |= {k: getattr(optimum, k) for k in ("curvature", "squares", "penalty")}
        rows["expected"] = [optimum.expected[k] for k in problem.observed or [""]]
        rows["losses"] = [optimum.losses[k] for k in problem.observed]
    return arrays | {
        f"{k}/{i}": x for k, row in rows.items() for i, x in enumerate(row)
    }


def load(
    kind: Any, path: Any, guess: Any, predict: Any, likelihood: Any, penalty: Any
) -> "Fit":
    path, remedy = pathlib.Path(path), "Pass a file that Fit.save wrote."
    header, arrays = archive.read(path, FORMAT, VERSION, _HEADER, remedy)
    functions = Functions(
        predict, likelihood if callable(likelihood) else None, penalty
    )
    wanted = tuple(header["functions"])
    series = header["series"]
    if (names := Source.of(functions).wanted) not in ((), wanted):
        raise ValueError(
            f"{path} was fitted with the functions {', '.join(wanted)}, and load got "
            f"{', '.join(names)}. Pass the same ones again, or none."
        )

    def row(name: str) -> list[Any]:
        count = sum(k.startswith(f"{name}/") for k in arrays)
        return [to_jax(arrays[f"{name}/{i}"]) for i in range(count)]

    def floats(name: str) -> Any:
        return arrays[name].astype(jnp.result_type(float))

    shapes = tuple((name, tuple(shape)) for name, shape in header["shapes"])
    statics = (shapes, tuple(header["slots"]), header["own"])
    space = Space(floats("start"), floats("units"), arrays["ranges"], *statics)
    key = jax.random.wrap_key_data(arrays["key"]) if "key" in arrays else None
    observed = {k: to_jax(floats(f"observed/{i}")) for i, k in enumerate(series)}
    optimum = None
    if "curvature" in arrays:
        optimum = Optimum(
            dict(zip(series or [""], row("expected"), strict=True)),
            dict(zip(series, row("losses"), strict=True)),
            *(arrays[k] for k in ("penalty", "curvature", "squares")),
        )
    skeleton = (
        _rebuilt(header["params"], "guess") if guess is None else read_guess(guess)
    )
    params = _refilled(skeleton, row("params"), "guess")
    if likelihood is None or '"object"' not in json.dumps(header["likelihood"]):
        likelihood = _rebuilt(header["likelihood"], "likelihood")
    elif functions.likelihood:
        likelihood = functions.likelihood(params)
    fields = {name: to_jax(arrays[stored]) for stored, name in _FIELDS.items()}
    fit = kind(
        params=params,
        likelihood=_refilled(likelihood, row("likelihood"), "likelihood"),
        **fields | {"_x": floats("x")},
        _problem=Problem(space, observed, key, "penalty" in wanted),
        _optimum=optimum,
        _source=Source(functions if names else None, wanted),
    )
    ready = names and key is None
    return dataclasses.replace(fit, _problem=runnable(fit)) if ready else fit


def _described(x: Any) -> Any:
    """A pytree's structure in JSON. Each array is ["array", its shape]."""
    if eqx.is_array(x):
        return ["array", x.shape]
    if x is None or type(x) in (str, bool, int, float):
        return ["value", x]
    if type(x) in (list, tuple):
        return [type(x).__name__, [*map(_described, x)]]
    if type(x) is dict and all(type(k) in (str, int) for k in x):
        return ["dict", [[k, _described(item)] for k, item in x.items()]]
    if type(x) in _LIKELIHOODS.values() and not has_labels(x):
        return [type(x).__name__, [*map(_described, jax.tree.leaves(x))]]
    return ["object", type(x).__name__]


def _rebuilt(described: Any, name: str) -> Any:
    """A pytree of that structure, with ones for arrays."""
    tag, content = described
    if tag == "object":
        raise ValueError(
            f"The fit's {name} holds a {content}, and a file holds no code. Pass a "
            f"{name} of the same structure, as in Fit.load(path, predict, {name}={name})."
        )
    if tag in ("array", "value"):
        return np.ones(content) if tag == "array" else content
    if tag == "dict":
        return {k: _rebuilt(item, name) for k, item in content}
    parts = [_rebuilt(item, name) for item in content]
    if tag in ("list", "tuple"):
        return parts if tag == "list" else tuple(parts)
    return _LIKELIHOODS[tag](*parts)


def _refilled(skeleton: Any, arrays: list[Any], name: str) -> Any:
    places, rest = eqx.partition(unconstrained(skeleton), eqx.is_array)
    leaves, structure = jax.tree.flatten(places)
    if (theirs := [x.shape for x in leaves]) != (ours := [x.shape for x in arrays]):
        raise ValueError(
            f"{name} has arrays of the shapes {theirs}, and the fit's were {ours}. Pass a "
            f"{name} of the structure that was fitted."
        )
    return eqx.combine(jax.tree.unflatten(structure, arrays), rest)
