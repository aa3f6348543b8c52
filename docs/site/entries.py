"""The reference's entry for one function or class, in MyST Markdown."""

import ast
import dataclasses
import enum
import inspect
import re
import textwrap
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import pensionjax as pj
from pensionjax.core.classes import is_built_in
from pensionjax.io.config.schema import Field, fields

Names = Mapping[Any, str]  # each public function and class, with the full name under which it is described

_SECTION = re.compile(r"^(Args|Attributes|Raises|Returns|Yields):\n((?:\n*    .*)+)", re.MULTILINE)
_TITLES = {"Args": "Arguments"}


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """A Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(cell.replace("|", r"\|") for cell in line) + " |" for line in lines)


def link(thing: Any, names: Names) -> str:
    """A class or function by name, linked to its entry if it has one."""
    return f"{{py:obj}}`~{names[thing]}`" if thing in names else f"`{thing.__name__}`"


def summary(thing: Any) -> str:
    """The first sentence of a docstring."""
    paragraph = " ".join((inspect.getdoc(thing) or "").partition("\n\n")[0].split())
    return re.split(r"(?<=\.) (?=[A-Z`])", paragraph)[0]


def _section(match: re.Match[str]) -> str:
    title, body = _TITLES.get(match[1], match[1]), textwrap.dedent(match[2])
    if title in ("Returns", "Yields"):
        return f"\n**{title}:** {body}\n"
    items = re.sub(r"^(\S[^:\n]*):", r"- `\1`:", body, flags=re.MULTILINE)
    return f"\n**{title}**\n\n{items}\n"


def prose(thing: Any) -> str:
    """A docstring, with its Google-style sections as lists."""
    return _SECTION.sub(_section, inspect.getdoc(thing) or "")


def _directive(kind: str, heading: str, body: str, *flags: str, depth: int = 0) -> str:
    fence = "~" * (5 - depth)
    return "\n".join([f"{fence}{{py:{kind}}} {heading}", *(f":{flag}:" for flag in flags), "", body, fence])


def _signature(function: Any, names: Names) -> str:
    """A function's signature as in its source, with classes under their full names so that each link is right."""
    function = inspect.unwrap(function)
    definition = ast.parse(textwrap.dedent(inspect.getsource(function))).body[0]
    assert isinstance(definition, ast.FunctionDef)
    for owner in ast.walk(definition):
        annotation = getattr(owner, "annotation", None) or getattr(owner, "returns", None)
        for node in ast.walk(annotation) if annotation else ():
            if isinstance(node, ast.Name) and inspect.isclass(cls := function.__globals__.get(node.id)):
                has_namesake = any(other.__name__ == node.id for other in names)
                node.id = names.get(cls, f"{cls.__module__}.{node.id}" if has_namesake else node.id)
    arguments = re.sub(r"^(self|cls)\b(, )?", "", ast.unparse(definition.args))
    returns = f" -> {ast.unparse(definition.returns)}" if definition.returns else ""
    return re.sub(r"(: |-> )'([^']+)'", r"\1\2", f"({arguments}){returns}")


def _constructor(cls: type) -> str:
    """The arguments of a class. A part's table has their defaults."""
    if issubclass(cls, pj.Part) and fields(cls):
        keywords = [field.name for field in dataclasses.fields(cls) if field.init and not field.name.startswith("_")]
        return f"(*, {', '.join(keywords)})"
    if issubclass(cls, enum.Enum | Exception):
        return ""
    arguments = [each.replace(annotation=each.empty) for each in inspect.signature(cls).parameters.values()]
    return re.sub(r"=<.*?>", "=...", str(inspect.Signature(arguments))) if arguments else ""


def _field_row(field: Field, names: Names) -> list[str]:
    if field.spec.role == "section":
        allowed = " or ".join(link(part, names) for part in field.alternatives.values() if is_built_in(part))
    else:
        allowed = "; ".join(filter(None, [field.expected.replace(" in quotes", ""), field.limits]))
    if field.required:
        default = "required"
    elif isinstance(field.default, pj.Part):
        default = link(type(field.default), names)
    else:
        default = f"`{field.default!r}`"
    return [f"`{field.name}`", field.spec.doc, f"*{field.spec.role}*: {allowed}".removesuffix(": "), default]


def _members(cls: type, names: Names) -> Iterator[str]:
    """Methods and properties, but for those that the entry of a public base class already describes."""
    described = {base for parent in cls.__mro__[1:] if parent in names for base in parent.__mro__}
    owners = [base for base in cls.__mro__ if base not in described and base.__module__.startswith("pensionjax")]
    for name in dict.fromkeys(name for owner in owners for name in vars(owner)):
        member = inspect.getattr_static(cls, name)
        if name.startswith(("_", "tree_")) and name != "__call__":
            continue
        function = member.fget if isinstance(member, property) else getattr(cls, name)
        if not inspect.isroutine(function):
            continue
        if not function.__doc__ and (name == "__call__" or any(name in vars(base) for base in described)):
            continue
        text = prose(function if function.__doc__ else getattr(cls, name))
        if isinstance(member, property):
            yield _directive("property", name, text, depth=1)
        else:
            flags = [kind.__name__ for kind in (classmethod, staticmethod) if isinstance(member, kind)]
            yield _directive("method", name + _signature(function, names), text, *flags, depth=1)


def _class_blocks(cls: type, names: Names) -> Iterator[str]:
    yield prose(cls)
    if parent := next((base for base in cls.__mro__[1:] if base in names), None):
        yield f"A subclass of {link(parent, names)}."
    if issubclass(cls, pj.Part) and vars(cls).get("kind"):
        yield f'A config names it `"{cls.kind}"`.'
    if issubclass(cls, pj.Part) and fields(cls):
        rows = [_field_row(field, names) for field in fields(cls).values()]
        yield table(["Field", "Meaning", "Values", "Default"], rows)
    if cls is pj.Status:
        yield table(["Status", "Code", "Message"], [[f"`{each.name}`", str(each.value), each.message] for each in cls])
    yield from _members(cls, names)


def entry(thing: Any, names: Names) -> str:
    """All that the reference says of a function or a class."""
    name = names[thing].rpartition(".")[2]
    if not inspect.isclass(thing):
        return _directive("function", name + _signature(thing, names), prose(thing))
    kind = "exception" if issubclass(thing, Exception) else "class"
    return _directive(kind, name + _constructor(thing), "\n\n".join(_class_blocks(thing, names)))
