"""Every public name says what it is, and names what it takes."""

import dataclasses
import enum
import inspect
import re

import pytest

import pensionjax as pj
from pensionjax.core.parts import specs

PACKAGES = [pj, pj.problem, pj.accumulation, pj.life_cycle, pj.fund, pj.projection, pj.population, pj.io, pj.report]


def docstring(thing):
    """Its own, and not the signature that a dataclass or a named tuple is given in place of one."""
    text = inspect.cleandoc(thing.__doc__ or "")
    return "" if text.startswith(f"{thing.__name__}(") else text


def own_bases(cls):
    return [base for base in cls.__mro__ if base.__module__.startswith(("pensionjax", __name__))]


def undocumented_members(cls):
    """Methods and properties with no docstring. One that overrides another may rely on that one's."""
    members = {}
    for base in own_bases(cls):
        for name, member in vars(base).items():
            if not name.startswith("_") and (isinstance(member, property) or inspect.isroutine(getattr(base, name))):
                members[name] = members.get(name) or getattr(base, name).__doc__
    return [name for name, text in members.items() if not text]


def names_in(text):
    """The names that a docstring lists or quotes."""
    listed = re.findall(r"^    ([\w*, ]+):", text, re.MULTILINE)
    return {*re.findall(r"\w+", " ".join(listed)), *re.findall(r"`(\w+)`", text)}


def unnamed_method_arguments(cls):
    """Each method's arguments that neither its docstring names, nor that of a method which it overrides."""
    found = []
    for name in dict.fromkeys(name for base in own_bases(cls) for name in vars(base)):
        if (name.startswith("_") and name != "__call__") or not inspect.isroutine(method := getattr(cls, name)):
            continue
        named = names_in("\n".join(docstring(getattr(base, name)) for base in own_bases(cls) if name in vars(base)))
        found += [(name, key) for key in inspect.signature(method).parameters if key not in {*named, "self"}]
    return [(name, key) for name, key in found if not key.startswith("_")]


def unnamed_arguments(thing):
    """Arguments that are neither listed, nor quoted in the prose, nor declared fields, which describe themselves."""
    if inspect.isclass(thing) and issubclass(thing, enum.Enum | Exception) and "__init__" not in vars(thing):
        return []
    text = "\n".join(map(docstring, own_bases(thing) if inspect.isclass(thing) else [thing]))
    named = names_in(text) | set(specs(thing) if dataclasses.is_dataclass(thing) else ())
    return [name for name in inspect.signature(thing).parameters if name not in named and not name.startswith("_")]


def gaps(thing):
    found = [] if docstring(thing) else ["no docstring"]
    if inspect.isclass(thing):
        found += [f"no docstring for {name}" for name in undocumented_members(thing)]
        found += [f"{key} of {name} is not described" for name, key in unnamed_method_arguments(thing)]
    if not inspect.ismodule(thing):
        found += [f"{name} is not described" for name in unnamed_arguments(thing)]
    return found


@pytest.mark.parametrize("package", PACKAGES, ids=lambda package: package.__name__)
def test_public_names_are_documented(package):
    assert not {name: found for name in package.__all__ if (found := gaps(getattr(package, name)))}


def test_gaps_are_found():
    def annuity(age, interest):
        """The price at some interest.

        Args:
            age: in years.
        """

    @dataclasses.dataclass
    class Member:
        age: int

        def retire(self): ...

        @property
        def pension(self): ...

    assert gaps(annuity) == ["interest is not described"]
    assert gaps(Member) == [
        "no docstring",
        "no docstring for retire",
        "no docstring for pension",
        "age is not described",
    ]


def test_gaps_in_methods_are_found():
    class Annuity:
        """A pension for life."""

        def price(self, age):
            """The price at `age`."""

        def __call__(self, date):
            """What is paid at a date."""

        @classmethod
        def level(cls, amount):
            """One that never rises."""

    class Deferred(Annuity):
        """One that starts later."""

        def price(self, age, delay=0):
            """Less than that of one that starts now."""

    assert gaps(Deferred) == [
        "delay of price is not described",
        "date of __call__ is not described",
        "amount of level is not described",
    ]
