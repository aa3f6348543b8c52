"""A Sphinx extension that writes the pages under `reference/`, from the `__all__` lists and the commands' help."""

import contextlib
import inspect
import io
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

from entries import Names, entry, link, prose, summary, table
from sphinx.application import Sphinx

import pensionjax as pj
from pensionjax import cli

PACKAGES = [pj.problem, pj.accumulation, pj.life_cycle, pj.fund, pj.projection, pj.population, pj.io, pj.report]

Groups = dict[str, Callable[[Any], bool]]  # headings, each with its test. A name goes under the first that it passes.


def _defined_in(*places: str) -> Callable[[Any], bool]:
    return lambda thing: thing.__module__.removeprefix("pensionjax.").startswith(places)


def _subclass_of(*bases: type) -> Callable[[Any], bool]:
    return lambda thing: inspect.isclass(thing) and issubclass(thing, bases)


def _is_strategy(thing: Any) -> bool:
    return _subclass_of(pj.Strategy)(thing) or _defined_in("projection.strategies")(thing)


TOP_LEVEL_PAGES: Groups = {
    "Verbs": lambda thing: inspect.isfunction(thing) and not _defined_in("core.parts", "core.trees", "economy")(thing),
    "Methods": _defined_in("core.methods"),
    "Studies and results": _defined_in("analysis", "core.results", "core.errors", "accumulation", "population"),
    "Parts": _defined_in("core"),
    "Problems": _defined_in("problem", "economy.shocks"),
    "Economy": _defined_in("economy"),
}
SECTIONS: Groups = {
    "The model": _subclass_of(pj.Problem, pj.accumulation.Model, pj.fund.Model),
    "Functions": inspect.isfunction,
    "Scenarios": _subclass_of(pj.projection.Scenarios),
    "States and decisions": _defined_in("problem.ranges", "problem.record"),
    "Shocks": _defined_in("economy.shocks"),
    "Objectives": _subclass_of(pj.projection.Criterion, pj.problem.Objective),
    "Short rates": _subclass_of(pj.ShortRate, pj.ZeroCurve),
    "Mortality": _defined_in("economy.mortality", "economy.improvement"),
    "Parts": lambda thing: _subclass_of(pj.Part)(thing) and not _is_strategy(thing),
    "Strategies": _is_strategy,
    "Errors": _subclass_of(Exception),
    "Other classes": inspect.isclass,
}


def _exports(package: ModuleType) -> dict[str, Any]:
    found = {name: getattr(package, name) for name in sorted(package.__all__)}
    return {name: thing for name, thing in found.items() if not inspect.ismodule(thing)}


def public_names() -> Names:
    """Each public function and class, with its name in the first package that lists it."""
    names: dict[Any, str] = {}
    for package in [pj, *PACKAGES]:
        for name, thing in _exports(package).items():
            names.setdefault(thing, f"{package.__name__}.{name}")
    return names


def _grouped(things: Sequence[Any], groups: Groups) -> dict[str, list[Any]]:
    found: dict[str, list[Any]] = {heading: [] for heading in groups}
    for thing in things:
        heading = next((heading for heading, belongs in groups.items() if belongs(thing)), None)
        if heading is None:
            raise LookupError(f"{thing.__name__} belongs under none of {', '.join(groups)}: see {__file__}.")
        found[heading].append(thing)
    return {heading: members for heading, members in found.items() if members}


def _entries(things: Sequence[Any], names: Names) -> Iterator[str]:
    sections = _grouped(things, SECTIONS)
    in_order = [thing for members in sections.values() for thing in members]
    yield table(["Name", "Summary"], [[link(thing, names), summary(thing)] for thing in in_order])
    for heading, members in sections.items():
        if len(sections) > 1:
            yield f"## {heading}"
        yield from (entry(thing, names) for thing in members)


def _package_page(package: ModuleType, names: Names) -> Iterator[str]:
    exports = _exports(package)
    own = [thing for name, thing in exports.items() if names[thing] == f"{package.__name__}.{name}"]
    yield f"# {package.__name__}"
    yield f"```{{py:module}} {package.__name__}\n```"
    yield prose(package)
    if shared := [link(thing, names) for thing in exports.values() if thing not in own]:
        yield f"It also offers {', '.join(shared)}."
    yield from _entries(own, names)


def _commands_page() -> Iterator[str]:
    yield "# Commands"
    yield "This is the help of each command. [Command line](../command-line.md) shows them in use."
    for command in cli.COMMANDS:
        with contextlib.redirect_stdout(io.StringIO()) as printed, contextlib.suppress(SystemExit):
            cli.main([command, "--help"])
        yield f"## {command}"
        yield f"```text\n{printed.getvalue()}```"


def pages() -> dict[str, list[str]]:
    """The blocks of Markdown on each page, by the name of its file."""
    names, found = public_names(), {}
    for title, things in _grouped(list(_exports(pj).values()), TOP_LEVEL_PAGES).items():
        opening = [f"# {title}", "```{py:currentmodule} pensionjax\n```"]
        found[title.lower().replace(" ", "-")] = [*opening, *_entries(things, names)]
    for package in PACKAGES:
        found[package.__name__] = list(_package_page(package, names))
    found["commands"] = list(_commands_page())
    found["index"] = [
        "# Python and commands",
        "The first pages have the names in `pensionjax` itself, which the manual imports as `pj`. In the table of a "
        "part, a *parameter* is traced, so it is differentiable and free to change without compiling again; a "
        "*setting* is structure; and a *section* is another part. Rates are decimals.",
        "\n".join(["```{toctree}", ":maxdepth: 1", "", *found, "```"]),
    ]
    return found


def _write(app: Sphinx) -> None:
    folder = Path(app.srcdir) / "reference"
    folder.mkdir(exist_ok=True)
    for stale in folder.glob("*.md"):
        stale.unlink()
    for name, blocks in pages().items():
        (folder / f"{name}.md").write_text("\n\n".join(blocks) + "\n", encoding="utf-8")


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", _write)
