"""Write the interface page from the public docstrings: python -m docs.interface"""

import inspect
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import dcr_lightning as dcr

PAGE = Path(__file__).with_suffix(".md")
HEAD = """# Interface

Every public name of `import dcr_lightning as dcr`. This page is made from the docstrings by
`python -m docs.interface`, and the test suite runs their examples. What is not here is private.
"""


def signature(function: Any) -> str:
    """The arguments and their defaults, without annotations."""
    found = inspect.signature(function)
    kept = [p.replace(annotation=p.empty) for p in found.parameters.values() if p.name != "self"]
    return str(found.replace(parameters=kept, return_annotation=found.empty))


def markdown(docstring: str) -> Iterator[str]:
    """The paragraphs of a docstring, with examples as code and arguments as a list."""
    for paragraph in docstring.split("\n\n"):
        if paragraph.startswith(">>>"):
            yield f"```pycon\n{paragraph}\n```"
        elif paragraph.startswith("Args:"):
            entries = paragraph.replace("\n        ", " ").splitlines()[1:]
            yield "\n".join("- `{}`: {}".format(*e.strip().split(": ", 1)) for e in entries)
        else:
            yield paragraph


def describe(name: str, thing: Any, level: int) -> Iterator[str]:
    yield f"{'#' * level} `{name}`"
    if callable(thing):
        yield f"```text\n{name}{signature(thing)}\n```"
    yield from markdown(inspect.cleandoc(thing.__doc__ or ""))
    if inspect.ismodule(thing):
        for member in thing.__all__:
            yield from describe(f"{name}.{member}", getattr(thing, member), level + 1)
    elif inspect.isclass(thing):
        for member, value in sorted(
            members(thing).items(), key=lambda m: isinstance(m[1], property)
        ):
            yield from describe(f"{name}.{member}", value, level + 1)


def members(cls: type) -> dict[str, Any]:
    """Documented methods and properties, other than the hooks that Lightning calls."""
    found = {}
    for owner in reversed(cls.__mro__):
        for name, value in vars(owner).items() if owner.__module__.startswith("dcr") else ():
            hook = name.startswith("on_") or name.endswith("_step")
            kind = inspect.isfunction(value) or isinstance(value, property | classmethod)
            if kind and not hook and name[0] != "_" and (value.__doc__ or not callable(value)):
                found[name] = getattr(cls, name)
    return found


def page() -> str:
    parts = [part for name in dcr.__all__ for part in describe(name, getattr(dcr, name), 2) if part]
    return "\n".join([HEAD, "\n\n".join(parts), ""])


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
