"""Print the API reference, from the docstrings of all that the packages export."""

import ast
import enum
import importlib
import inspect
import itertools
import re
import sys

PACKAGES = (
    "nnclib",
    "nnclib.solvers",
    "nnclib.network",
    "nnclib.linalg",
    "nnclib.models",
    "nnclib.models.hydrothermal",
    "nnclib.io",
    "nnclib.io.ampl",
    "nnclib.io.hydrothermal",
)
INTRODUCTION = """\
# API reference

`make docs` writes this page from the docstrings. These are all the public names. Those marked
*compiled* also work inside `@njit` code: see [the toolkit](toolkit.md).
"""


def prose(text):
    """A docstring as Markdown."""
    text = (text or "").replace("``", "`")
    return re.sub(r"^>>> .*?(?=\n\n|\Z)", r"```pycon\n\g<0>\n```", text, flags=re.M | re.S)


def call(node, name):
    """A function's name with its parameters and defaults."""
    for argument in ast.walk(node.args):
        if isinstance(argument, ast.arg):
            argument.annotation = None
    node.args.args = [each for each in node.args.args if each.arg not in ("self", "cls")]
    marks = " ".join(map(ast.unparse, node.decorator_list))
    if "property" in marks:
        return f"`{name}`"
    is_compiled = "kernel" in marks or "jitable" in marks
    return f"`{name}({ast.unparse(node.args)})`" + ", *compiled*" * is_compiled


def note(statement):
    """The text of a string that stands alone, as one does under the field that it describes."""
    is_text = isinstance(statement, ast.Expr) and isinstance(statement.value, ast.Constant)
    return " ".join(prose(statement.value.value).split()) if is_text else ""


def members(node, is_enum):
    """List items for a class's public fields and methods."""
    fields = []
    for statement, following in zip(node.body, [*node.body[1:], None], strict=True):
        text = note(following)
        if isinstance(statement, ast.AnnAssign) and not statement.target.id.startswith("_"):
            if text:
                yield f"- `{statement.target.id}`: {text}"
            else:
                fields.append(f"`{statement.target.id}`")
        elif is_enum and isinstance(statement, ast.Assign):
            yield f"- `{statement.value.value}`" + (f": {text}" if text else "")
        elif isinstance(statement, ast.FunctionDef) and not statement.name.startswith("_"):
            text = re.sub(r"\n(?=.)", "\n  ", prose(ast.get_docstring(statement)))
            yield f"- {call(statement, statement.name)}: {text}".rstrip(": ")
    if fields:
        yield f"- Fields: {', '.join(fields)}"


def constant(name, value):
    """A constant's value, and the string that follows its assignment."""
    for module in [each for key, each in sys.modules.items() if key.startswith("nnclib")]:
        body = ast.parse(inspect.getsource(module)).body if name in vars(module) else []
        for statement, following in itertools.pairwise(body):
            if re.match(rf"{name}\b", ast.unparse(statement)) and note(following):
                return [f"### `{name} = {value!r}`", note(following)]
    return [f"### `{name} = {value!r}`"]


def entry(name, thing):
    if not callable(thing):
        return constant(name, thing)
    source = ast.parse(inspect.getsource(importlib.import_module(thing.__module__)))
    # The last definition is the real one. Any before it are overloads, which have no text.
    *_, node = (each for each in source.body if getattr(each, "name", None) == thing.__name__)
    if isinstance(node, ast.FunctionDef):
        return [f"### {call(node, name)}", prose(ast.get_docstring(node))]
    built = next((each for each in node.body if getattr(each, "name", None) == "__init__"), None)
    listed = "\n".join(members(node, issubclass(thing, enum.Enum)))
    return [
        f"### {call(built, name) if built else f'`{name}`'}",
        prose(ast.get_docstring(node)),
        listed,
    ]


def page():
    parts, seen = [INTRODUCTION.strip()], set()
    for package in map(importlib.import_module, PACKAGES):
        again = [f"`{name}`" for name in package.__all__ if id(getattr(package, name)) in seen]
        parts += [f"## {package.__name__}", prose(package.__doc__).strip()]
        parts += [f"Also here, and described above: {', '.join(again)}."] * bool(again)
        for name in package.__all__:
            if id(thing := getattr(package, name)) not in seen:
                seen.add(id(thing))
                parts += entry(name, thing)
    return "\n\n".join(filter(None, parts)) + "\n"


if __name__ == "__main__":
    print(page(), end="")
