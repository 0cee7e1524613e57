"""The public names, and how things print."""

import inspect
import os
import pathlib
import re

import jax

import jaxepi as je
from tests.helpers import KEY

PINNED = pathlib.Path(__file__).with_name("public_api.txt")


def signature(fn):
    def shown(p):
        simple = isinstance(p.default, str | int | float | tuple | None)
        default = p.default if simple or p.default is p.empty else ...
        return p.replace(annotation=p.empty, default=default)

    parameters = inspect.signature(fn).parameters.values()
    return str(inspect.Signature([shown(p) for p in parameters if p.name[0] != "_"]))


def described(name, x):
    if inspect.ismodule(x):
        for member in x.__all__:
            yield from described(f"{name}.{member}", getattr(x, member))
        return
    yield name + signature(x)
    ours = [c for c in getattr(x, "__mro__", ()) if c.__module__.startswith("jaxepi")]
    names = {k for c in ours for k in (*vars(c), *inspect.get_annotations(c))}
    for member in sorted(k for k in names if k[0] != "_"):
        value = getattr(x, member, None)
        yield f"{name}.{member}" + (
            signature(value) if inspect.isroutine(value) else ""
        )


def test_public_names_and_signatures_are_pinned():
    found = [*described("jaxepi", je), *described("jaxepi.io", je.io)]
    pinned = PINNED.read_text().splitlines()
    if os.environ.get("JAXEPI_PIN"):
        pinned += [line for line in found if line not in pinned]
        PINNED.write_text("\n".join(pinned) + "\n")
    assert set(found) <= set(pinned)
    for line in set(pinned) - set(found):
        # An earlier signature holds if only arguments with defaults have followed it.
        start, rest = re.fullmatch(r"(.*?)((?:, \*\*\w+)?\)?)", line).groups()
        later = re.escape(start) + r"(, \*|\*|, \w+=[^,]+)+" + re.escape(rest)
        assert any(re.fullmatch(later, x) for x in found), line


def test_things_print_readably():
    model = je.SEIR(je.Steps([5], [0.4, 0.1]), je.Erlang(0.5, 2), je.Prob(0.25))
    assert repr(model).splitlines() == [
        "Model with the states S, E, I, R",
        "  Infection S -> E   Steps, by I",
        "  Transition E -> I  Erlang(0.5, 2)",
        "  Transition I -> R  Prob(0.25)",
    ]
    ring = je.Graph.cycle(5, 0.5)
    assert repr(ring) == "Graph(5 nodes, 5 edges, weighted)"
    assert repr(je.Layers({"a": ring})) == f"Layers(1 over {ring})"
    assert repr(je.Groups([1, 2], [[1, 0], [0, 1]])) == "Groups(2 groups, 3 people)"
    assert repr(je.Lattice((2, 3))) == "Lattice(2 x 3, von_neumann, periodic)"
    assert repr(je.Walkers(9, (2, 3))) == "Walkers(9 people on 2 x 3 cells, walk)"

    def run(beta):
        town = je.WellMixed(10)
        result = je.simulate(
            je.SI(beta), town, {"I": 3}, [0, 2], je.Chain(), key=KEY, trials=4
        )
        texts.append(repr((je.SI(beta), town, result, result.final)))
        return result

    texts = []
    assert repr(run(0.0)).split() == [
        "Run:",
        "2",
        "times,",
        "the",
        "mean",
        "of",
        "4",
        "trials",
        "t",
        "S",
        "I",
        "0",
        "7",
        "3",
        "2",
        "7",
        "3",
    ]
    jax.eval_shape(run, 0.0)
    assert "WellMixed(10)" in texts[0] and "State(t = 2: S 7, I 3" in texts[0]
    assert "traced" in texts[1]
