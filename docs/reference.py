"""Writes keys.md from the schema of the case files, and api.md from the public names."""

import dataclasses
import enum
import importlib
import inspect
import json
import re
import sys
import types
import typing
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import typer

import jaxcitcom
from jaxcitcom.cases import KINDS
from jaxcitcom.cases.derived.inversion import InversionCase
from jaxcitcom.cases.derived.kernel import KernelCase
from jaxcitcom.cases.schema.document import Table
from jaxcitcom.cli.main import app
from jaxcitcom.solvers import Solver

DOCS = Path(__file__).parent
PINNED = DOCS.parent / "tests/public.txt"
MODULES = (
    "",
    ".laws",
    ".radial",
    ".geodesy",
    ".inverse",
    ".coupling",
    ".io",
    ".datasets",
    ".plot",
    ".benchmarks",
)
_EXPLAINED = {
    "flow": "cases.md#a-case",
    "loading": "loading-cases.md",
    "convection": "convection-cases.md",
    "coupled": "coupling.md#case-files",
    "inversion": "inverse.md#case-files",
    "kernel": "kernels.md#a-kernel-case",
}
# Users get these from the library or from a class method, and do not call the class.
_NOT_BUILT = "Conditions", "Fit", "Mesh", "Points", "RadialProfile"
# Users get these too, and need no name for them.
_RETURNED = {
    "flow.result": ("FlowResult",),
    "loading.result": ("LoadingResult", "LoadingFields"),
    "loading.sea": ("SeaLevel",),
    "convection.result": ("ConvectionResult", "Records"),
    "convection.series": ("Series",),
    "coupling.run": ("CoupledResult",),
    "solvers.linear": ("SolveStatus",),
    "inverse.sensitivity": ("Kernel", "IceKernel"),
    "inverse.uncertainty": ("Posterior", "LowRankPosterior"),
    "inverse.lcurve": ("LCurve",),
}
# Users only build these and pass them on: their methods are for the solvers.
_VALUES_ONLY = "Forcing", "Krylov", "PhaseChange", "PowerLawCreep", "PressureCG", "Rotation", "Stages"
# The manual has these words in other senses.
_INNER = "Fit.memory", "Mesh.levels", "Mesh.radial", "Participant.inputs", "RadialProfile.factors"
_TYPES = {float: "number", int: "integer", str: "text", bool: "true or false"}
_LIMITS = {"gt": "> {}", "ge": "≥ {}", "lt": "< {}", "le": "≤ {}", "max_length": "up to {} long"}


def _type(annotation: Any, metadata: Any, tables: dict[type, str], path: str) -> str:
    """In words. Any table that it meets joins `tables`, under the first key that leads to it."""
    origin, parts = typing.get_origin(annotation), typing.get_args(annotation)
    if origin is typing.Annotated:
        return _type(parts[0], [*metadata, *parts[1:]], tables, path)
    if origin in (typing.Union, types.UnionType):
        return " or ".join(_type(own, metadata, tables, path) for own in parts if own is not type(None))
    if origin is typing.Literal:
        return ", ".join(f"`{json.dumps(part)}`" for part in parts)
    if origin in (list, dict):
        name = f"{'list' if origin is list else 'names'} of {_type(parts[-1], [], tables, path)}"
    elif isinstance(annotation, type) and issubclass(annotation, Table):
        title = tables.setdefault(annotation, path)
        name = f"[table](#{re.sub(r'[^a-z_ ]', '', title).replace(' ', '-')})"
    else:
        name = _TYPES.get(annotation, "value")
    rules = [rule for item in metadata for rule in getattr(item, "metadata", [item])]
    limits = [text.format(getattr(r, key)) for r in rules for key, text in _LIMITS.items() if hasattr(r, key)]
    return name + (f" ({', '.join(limits)})" if limits else "")


def case_keys() -> Iterator[tuple[str, list[tuple[str, str, str]]]]:
    """Each table's title, and the name, type and default of its keys."""
    kinds = KINDS | {"inversion": InversionCase, "kernel": KernelCase}
    tables, done = {table: kind for kind, table in kinds.items()}, set()
    while waiting := [table for table in tables if table not in done]:
        table = min(waiting, key=lambda own: list(kinds).index(tables[own].split()[0]))
        rows, title = [], tables[table]
        for name, field in table.model_fields.items():
            default = "required" if field.is_required() else ""
            if isinstance(field.default, bool | int | float | str):
                default = f"`{json.dumps(title if name == 'kind' else field.default)}`"
            rows.append((name, _type(field.annotation, field.metadata, tables, f"{title} {name}"), default))
        done.add(table)
        yield title, rows


def keys_page() -> str:
    lines = [
        "# Every key of a case file\n",
        "`python docs/reference.py` writes this page from the schema. A table that several kinds share is",
        "listed once. Many tables have a short form, and defaults that depend on other keys: the page that",
        "each kind links to gives those, and what the keys mean.",
    ]
    for title, rows in case_keys():
        lines += [f"\n### {title}\n"] if " " in title else [f"\n## {title}\n"]
        lines += [f"[What the keys mean]({_EXPLAINED[title]}).\n"] if title in _EXPLAINED else []
        lines += ["| Key | Value | Default |", "|---|---|---|"]
        lines += [f"| `{name}` | {kind} | {default} |" for name, kind, default in rows]
    return "\n".join(lines) + "\n"


class _Shown(str):
    __repr__ = str.__str__


def _call(value: Any) -> str:
    """A solver is shown with the settings that are not its class's defaults."""
    fields = dataclasses.fields(value) if isinstance(value, Solver) else ()
    given = (
        f"{own.name}={getattr(value, own.name)}" for own in fields if getattr(value, own.name) != own.default
    )
    return f"{type(value).__name__}({', '.join(given)})"


def _signature(value: Any) -> str:
    """Without annotations, which say nothing that a caller's program depends on."""
    if not callable(value) or isinstance(value, enum.EnumType) or _is_exception(value):
        return ""
    parameters = []
    for own in inspect.signature(value.__init__ if _has_init(value) else value).parameters.values():
        default = own.default
        if default is not own.empty and not isinstance(default, str | int | float | tuple | None):
            default = _Shown(_call(default) if dataclasses.is_dataclass(default) else "...")
        parameters += [] if own.name == "self" else [own.replace(annotation=own.empty, default=default)]
    return str(inspect.Signature(parameters))


def _is_exception(value: Any) -> bool:
    return isinstance(value, type) and issubclass(value, Exception)


def _has_init(value: Any) -> bool:
    return isinstance(value, type) and not issubclass(value, tuple)


def _summary(value: Any) -> str:
    described = callable(value) or isinstance(value, property | types.ModuleType)
    text = " ".join(((described and value.__doc__) or "").split("\n\n")[0].split())
    return "" if text.startswith(f"{getattr(value, '__name__', '')}(") else text


def _members(kind: Any, named: set[str]) -> Iterator[tuple[str, Any]]:
    """Its methods and properties that are `named`, less those of a base that is public itself.

    Fields count too where no constructor shows them.
    """
    bases = [base for base in getattr(kind, "__mro__", ()) if base.__module__.startswith("jaxcitcom")]
    public = [base for base in bases if base is not kind and base.__name__ in jaxcitcom.__all__]
    bases = [base for base in bases if not any(issubclass(other, base) for other in public)]
    fields = set()
    if bases and (kind.__name__ in _NOT_BUILT or any(kind.__name__ in own for own in _RETURNED.values())):
        fields = {field for base in bases for field in inspect.get_annotations(base)}
    for member in sorted({*fields, *(member for base in bases for member in vars(base))} & named):
        own = getattr(kind, member, None)
        if f"{kind.__name__}.{member}" in _INNER:
            continue
        if member in fields:
            yield member, None
        elif (inspect.isroutine(own) or isinstance(own, property)) and kind.__name__ not in _VALUES_ONLY:
            yield member, own


def public_names() -> Iterator[tuple[str, str, str]]:
    """Each module, a name in it with its signature, and a summary."""
    pages = [page for page in DOCS.glob("**/*.md") if page.name not in (*PAGES, "architecture.md")]
    named = set(re.findall(r"[`.]([a-z]\w*)(?=[`(\[.\s])", " ".join(own.read_text("utf-8") for own in pages)))
    pins = PINNED.read_text("utf-8")

    def members(kind: Any, name: str) -> Iterator[tuple[str, Any]]:
        """A member becomes public when the manual names it, and stays so once it is pinned."""
        return _members(kind, named | set(re.findall(rf"^[\w.]+\.{name}\.(\w+)", pins, re.M)))

    for suffix in MODULES:
        module = getattr(jaxcitcom, suffix[1:], None) or importlib.import_module(f"jaxcitcom{suffix}")
        for name in sorted(module.__all__):
            value = getattr(module, name)
            yield (
                f"jaxcitcom{suffix}",
                name + ("" if name in _NOT_BUILT else _signature(value)),
                _summary(value),
            )
            for member, own in members(value, name):
                yield f"jaxcitcom{suffix}", f"{name}.{member}{_signature(own)}", _summary(own)
    for module, names in _RETURNED.items():
        for name in names:
            kind = getattr(importlib.import_module(f"jaxcitcom.{module}"), name)
            yield "Results", name, _summary(kind)
            for member, own in members(kind, name):
                yield "Results", f"{name}.{member}{_signature(own)}", _summary(own)


def commands() -> Iterator[str]:
    for name, command in typer.main.get_command(app).commands.items():
        options = (own.opts[0] if own.opts[0][0] == "-" else own.name.upper() for own in command.params)
        yield f"jaxcitcom {name} {' '.join(options)}"


def api_page() -> str:
    lines = [
        "# The Python interface\n",
        "`python docs/reference.py` writes this page from the code, and `help()` gives each docstring whole.",
        "These names keep working in later releases, and anything else may change. Of the classes under",
        "[Results](#results), that holds for the attributes alone.",
    ]
    last = None
    for module, name, summary in public_names():
        lines += [f"\n## {module}\n"] if module != last else []
        is_member, last = "." in name.partition("(")[0], module
        lines.append(f"{'    ' * is_member}- `{name}`" + (summary and f": {summary}"))
    return "\n".join(lines) + "\n"


def pinned() -> str:
    """The text of tests/public.txt, whose changes show a reviewer what has become public."""
    lines = [f"{module}.{name}" for module, name, _ in public_names()]
    lines += commands()
    lines += [f"[{title}] {' '.join(row[0] for row in rows)}" for title, rows in case_keys()]
    return "\n".join(lines) + "\n"


PAGES = {"keys.md": keys_page, "api.md": api_page}

if __name__ == "__main__":
    for page, write in PAGES.items():
        (DOCS / page).write_text(write(), "utf-8")
    if "--pin" in sys.argv:
        PINNED.write_text(pinned(), "utf-8")
