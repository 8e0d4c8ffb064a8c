"""The public names: those that were released stay, and options of the others are keyword-only.

`released.txt` lists each released name. It has no parameters for an attribute, or for a class that
only the library makes. At a release, add the new names and options, and take nothing away.
"""

import inspect
import re
from functools import reduce
from inspect import Parameter
from pathlib import Path

import pytest

import gfe_geom as gfe

LINES = Path(__file__).with_name("released.txt").read_text(encoding="utf-8").splitlines()
RELEASED = {line.partition("(")[0]: "".join(line.partition("(")[1:]) for line in LINES}
POSITIONAL = Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD
OPERANDS = {"fixed", "cells", "on", "x"}  # what a call acts on, though it may be left out


def find(name):
    return reduce(getattr, name.split("."), gfe)


def parameters(function):
    return inspect.signature(function).parameters


def public_callables():
    for name in [*gfe.__all__, *(f"models.{name}" for name in gfe.models.__all__)]:
        if callable(thing := find(name)):
            yield name
        if inspect.isclass(thing):
            methods = inspect.getmembers(thing, inspect.isfunction)
            own = (key for key, method in methods if method.__module__.startswith("gfe_geom"))
            yield from (f"{name}.{key}" for key in own if not key.startswith("_"))


@pytest.mark.parametrize("name", RELEASED)
def test_a_released_name_keeps_its_parameters_and_defaults(name):
    above, _, last = name.rpartition(".")
    owner = find(above) if above else gfe
    if inspect.ismodule(owner):
        assert last in owner.__all__
    if not RELEASED[name]:
        assert hasattr(owner, last) or last in owner.__annotations__
        return
    old, new = parameters(eval(f"lambda {RELEASED[name][1:-1]}: None")), parameters(find(name))
    places = [[p.name for p in each.values() if p.kind in POSITIONAL] for each in (old, new)]
    assert places[1] == places[0]
    for key, was in old.items():
        assert new[key].kind == was.kind
        if isinstance(was.default, float):  # physical constants change with SciPy's version
            assert new[key].default == pytest.approx(was.default, rel=1e-8, abs=0)
        elif was.default is not Parameter.empty:
            assert new[key].default == was.default
    assert all(new[key].default is not Parameter.empty for key in new.keys() - old.keys())


def test_the_options_of_newer_names_are_keyword_only():
    # geomstats fixes the methods of a manifold, and Python those of a generator.
    newer = [
        name
        for name in public_callables()
        if name not in RELEASED and not name.startswith(("Orientations.", "Evolution."))
    ]
    assert "transition_path" in newer and "Energy.between" in newer
    loose = [
        f"{name}: {key}"
        for name in newer
        for key, each in parameters(find(name)).items()
        if each.kind in POSITIONAL and each.default is not Parameter.empty and key not in OPERANDS
    ]
    assert not loose


def test_each_type_that_a_public_call_returns_is_in_the_reference():
    reference = (Path(__file__).parents[1] / "docs" / "api.md").read_text(encoding="utf-8")
    functions = filter(inspect.isfunction, map(find, public_callables()))
    annotations = (inspect.signature(function).return_annotation for function in functions)
    returned = set(re.findall(r"gfe_geom[\w.]*\.(\w+)", " ".join(map(str, annotations))))
    assert {"Result", "Mode"} <= returned
    assert not [name for name in returned if not re.search(f":: {name}\\b|`{name}`", reference)]
