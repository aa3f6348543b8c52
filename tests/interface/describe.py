"""Prints the public interface of the pensionjax that Python finds, as one fact to a line."""

import contextlib
import importlib
import inspect
import io
import re

from pensionjax.cli import main

PACKAGES = ("problem", "accumulation", "life_cycle", "fund", "projection", "population", "io", "report")
MODULES = ["pensionjax", *(f"pensionjax.{name}" for name in PACKAGES)]


def arguments(name, function):
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return
    for place, argument in enumerate(signature.parameters.values()):
        if argument.kind in (argument.POSITIONAL_OR_KEYWORD, argument.KEYWORD_ONLY):
            yield f"{name} takes {argument.name}"
        if argument.kind == argument.POSITIONAL_OR_KEYWORD:
            yield f"{name} takes {argument.name} at {place}"
        if isinstance(argument.default, bool | int | float | str):
            yield f"{name} has {argument.name} = {argument.default!r}"
        if argument.default is not argument.empty:
            yield f"{name} does without {argument.name}"


def names():
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            thing, name = getattr(module, name), f"{module.__name__}.{name}"
            yield name
            if inspect.isfunction(thing) or (inspect.isclass(thing) and not issubclass(thing, Exception | int)):
                yield from arguments(name, thing)
            own = [base for base in getattr(thing, "__mro__", ()) if base.__module__.startswith("pensionjax")]
            for member in {member for base in own for member in (*vars(base), *inspect.get_annotations(base))}:
                if not member.startswith("_"):
                    yield f"{name}.{member}"
                    if inspect.isroutine(method := getattr(thing, member, None)):
                        yield from (fact for fact in arguments(f"{name}.{member}", method) if " self" not in fact)


def printed(*words):
    output = io.TextIOWrapper(io.BytesIO(), "utf-8", write_through=True)
    with contextlib.redirect_stdout(output), contextlib.suppress(SystemExit):
        main(words)
    return output.buffer.getvalue().decode()


def options():
    for command in re.findall(r"^  (\w+)  ", printed("--help").partition("Commands:")[2], re.M):
        yield f"the command {command}"
        yield from (f"{command} {option}" for option in re.findall(r"^  (--[\w-]+)", printed(command, "--help"), re.M))


def keys():
    heading = ""
    for line in printed("keys", "--markdown").splitlines():
        heading = line.strip("# ").replace("`", "") if line.startswith("#") else heading
        if key := re.match(r"\| `(.*?)` \|.*?\|(.*?)\|", line):
            yield f"{heading}: {key[1]}"
            yield from (f"{heading}: {key[1]} = {value}" for value in re.findall(r'"\w+"', key[2]))


def facts():
    return {*names(), *options(), *keys()}


if __name__ == "__main__":
    print(*sorted(facts()), sep="\n")
