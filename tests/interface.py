"""The public interface as lines of text. As a program, it prints the list that a release freezes."""

import enum
import inspect
import json
import runpy
import typing
from pathlib import Path

import typer

import jaxcitcom
from jaxcitcom.cli.main import app

REFERENCE = runpy.run_path(str(Path(jaxcitcom.__file__).parents[1] / "docs/reference.py"))


def names():
    """With their signatures, and the values of constants."""
    for module, name, _ in REFERENCE["public_names"]():
        yield f"{module}.{name}"
        value = getattr(jaxcitcom, name.partition("(")[0], None) if module == "jaxcitcom" else None
        if isinstance(value, float):
            yield f"{module}.{name} = {value!r}"
        elif isinstance(value, enum.EnumType):
            yield from (f"{module}.{name}.{member.name} = {member.value}" for member in value)


def options():
    for name, command in typer.main.get_command(app).commands.items():
        for place, option in enumerate(command.params):
            for flag in option.opts:
                yield f"jaxcitcom {name} {flag if flag[0] == '-' else f'argument {place}'} = {option.default}"


def _parts(annotation):
    yield annotation
    for part in typing.get_args(annotation):
        yield from _parts(part)


def keys(every_path):
    """Each key with its default and its choices. A shared table is listed once, or under `every_path`."""
    seen = set()

    def walk(table, path, above):
        seen.add(table)
        listed = above if every_path else seen
        for name, field in table.model_fields.items():
            is_plain = isinstance(field.default, bool | int | float | str)
            yield f"{path}.{name}" + (
                f" = {json.dumps(field.default)}" if is_plain else " required" * field.is_required()
            )
            for part in _parts(field.annotation):
                if typing.get_origin(part) is typing.Literal:
                    yield from (
                        f"{path}.{name} may be {json.dumps(choice)}" for choice in typing.get_args(part)
                    )
                elif hasattr(part, "__pydantic_fields__") and inspect.isclass(part) and part not in listed:
                    yield from walk(part, f"{path}.{name}", {*above, part})

    kinds = REFERENCE["KINDS"] | {"inversion": REFERENCE["InversionCase"], "kernel": REFERENCE["KernelCase"]}
    for kind, table in kinds.items():
        yield from walk(table, f"case {kind}", {table})


def interface(every_path=False):
    return [*names(), *options(), *keys(every_path)]


if __name__ == "__main__":
    print("\n".join(interface()))
