"""A program written for the release of commit 3769b4f keeps working. Additions are allowed.

``released_interface.txt`` is what running this file printed at that commit. Never edit its lines.
"""

import argparse
import ast
import enum
import importlib
import inspect
from pathlib import Path

import pytest

from nnclib import cli

PACKAGES = "", ".solvers", ".network", ".linalg", ".models", ".models.hydrothermal", ".io"
PACKAGES += (".io.hydrothermal",)
Parameter = inspect.Parameter


def parameters(function):
    """A signature without its annotations, and with ``...`` for each default."""
    plain = [
        Parameter(each.name, each.kind, default=each.empty if each.default is each.empty else ...)
        for each in inspect.signature(function).parameters.values()
    ]
    return str(inspect.Signature(plain)).replace("Ellipsis", "...")


def members(cls):
    """Methods with their parameters, and fields, be they declared or set in a method."""
    if issubclass(cls, enum.Enum):
        return {name: f"= {each.value!r}" for name, each in cls.__members__.items()}
    found = {}
    for base in cls.__mro__:
        if base.__module__.startswith("nnclib"):
            assigned = [
                node.attr
                for node in ast.walk(ast.parse(inspect.getsource(base)))
                if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)
                if ast.unparse(node.value) == "self"
            ]
            names = [*assigned, *inspect.get_annotations(base)]
            found |= dict.fromkeys([*names, *vars(base)], "")
    for name in found:
        if name[0] != "_" and inspect.isroutine(member := getattr(cls, name, None)):
            is_lazy = not callable(member)
            found[name] = "" if is_lazy else parameters(member)
    return {name: text for name, text in sorted(found.items()) if name[0] != "_"}


def arguments(parser, path):
    """Each flag with whether it takes a value, and each command's positional arguments."""
    found, positional = {}, []
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, command in action.choices.items():
                found |= arguments(command, f"{path}:{name}")
        elif action.option_strings:
            value = "" if action.nargs == 0 else "VALUE"
            found |= {f"{path}:{flag}": value for flag in action.option_strings}
        else:
            positional.append(action.dest + "=..." * (not action.required))
    return found | {path: f"({', '.join(positional)})"}


def interface():
    found, seen = arguments(cli._parser(), "command"), set()
    for package in (importlib.import_module(f"nnclib{each}") for each in PACKAGES):
        for name in package.__all__:
            thing, path = getattr(package, name), f"{package.__name__}.{name}"
            is_class = inspect.isclass(thing)
            if not callable(thing):
                found[path] = f"= {thing!r}" if isinstance(thing, int) else ""
            elif is_class and issubclass(thing, enum.Enum | BaseException):
                found[path] = ""
            else:
                found[path] = parameters(thing)
            if is_class and (thing, name) not in seen:
                found |= {f"{path}.{member}": text for member, text in members(thing).items()}
                seen.add((thing, name))
    return found


def accepts(now, released):
    """Whether every call that fitted the released parameters still binds the same names."""
    old, new = (inspect.signature(eval(f"lambda {each[1:-1]}: 0")) for each in (released, now))
    old, new = (list(each.parameters.values()) for each in (old, new))
    by_name, kept = {each.name: each for each in new}, set()
    for place, was in enumerate(old):
        if was.kind in (was.VAR_POSITIONAL, was.VAR_KEYWORD):
            found = next((each for each in new if each.kind == was.kind), None)
        else:
            found = by_name.get(was.name)
        if found is None or (found.default is found.empty and was.default is not was.empty):
            return False
        if found.kind not in (was.kind, was.POSITIONAL_OR_KEYWORD):
            return False
        if was.kind <= was.VAR_POSITIONAL and new.index(found) != place:
            return False
        kept.add(found.name)
    added = [each for each in new if each.name not in kept]
    variadic = Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD
    return all(each.default is not each.empty or each.kind in variadic for each in added)


def test_all_that_was_released_is_still_there():
    now, broken = interface(), []
    lines = Path(__file__).with_name("released_interface.txt").read_text().splitlines()
    for path, _, released in (line.partition(" ") for line in lines):
        found = now.get(path)
        are_calls = found and found[0] == released[:1] == "("
        if not (accepts(found, released) if are_calls else found == released):
            broken.append(f"{path} was '{released}', and is {'gone' if found is None else found}")
    assert len(lines) > 500
    assert not broken, "\n".join(broken)


@pytest.mark.parametrize(
    ("now", "is_kept"),
    [
        ("(a, b=..., c=..., *, k=..., new=...)", True),
        ("(a=..., b=..., k=..., **more)", True),
        ("(b, a=..., *, k=...)", False),
        ("(a, new=..., b=..., *, k=...)", False),
        ("(a, b, *, k=...)", False),
        ("(a, *, b=..., k=...)", False),
        ("(a, /, b=..., *, k=...)", False),
        ("(a, b=..., *, k=..., new)", False),
        ("(a, b=...)", False),
    ],
)
def test_the_comparison_tells_an_addition_from_a_break(now, is_kept):
    assert accepts(now, "(a, b=..., *, k=...)") == is_kept


if __name__ == "__main__":
    for line in interface().items():
        print(" ".join(line).rstrip())
