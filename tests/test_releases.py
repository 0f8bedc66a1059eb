"""A program written against a release keeps working. Each release has a frozen list in `releases`."""

import ast
import hashlib
from pathlib import Path

import pytest
from interface import interface

FOLDER = Path(__file__).parent / "releases"
DIGESTS = {"39315e7": "cc06b1219dfc10528cebac1190126474a1d6670d0a2f437b35f44f36a46c3e07"}


def parameters(signature):
    """Those that can be given by position, in order, and the default of each one by name, or None."""
    arguments = ast.parse(f"def f({signature}: ...").body[0].args
    ordered = [argument.arg for argument in (*arguments.posonlyargs, *arguments.args)]
    defaults = [None] * (len(ordered) - len(arguments.defaults)) + arguments.defaults + arguments.kw_defaults
    named = [*ordered, *(argument.arg for argument in arguments.kwonlyargs)]
    found = {name: default and ast.unparse(default) for name, default in zip(named, defaults, strict=True)}
    return ordered, found | {
        stars: "()" for stars, own in (("*", arguments.vararg), ("**", arguments.kwarg)) if own
    }


def takes_every_call(old, new):
    (old_order, old_defaults), (new_order, new_defaults) = parameters(old), parameters(new)
    return (
        new_order[: len(old_order)] == old_order
        and all(
            name in new_defaults and was in (None, new_defaults[name]) for name, was in old_defaults.items()
        )
        and all(name in old_defaults or default for name, default in new_defaults.items())
    )


def broken(released, present):
    """The released lines that no longer hold, and the keys that released cases would lack."""
    signatures = {name: rest for name, _, rest in (line.partition("(") for line in present)}
    heads, lines = {line.partition(" = ")[0] for line in present}, set(present)

    def holds(line):
        name, _, signature = line.partition("(")
        if line in lines or line.removesuffix(" required") in heads:
            return True
        return bool(signature and signatures.get(name)) and takes_every_call(signature, signatures[name])

    tables = {line.split(" ")[1].rpartition(".")[0] for line in released if line.startswith("case ")}
    required = [line for line in present if line.endswith(" required") and line not in released]
    return [line for line in released if not holds(line)] + [
        line for line in required if line.split(" ")[1].rpartition(".")[0] in tables
    ]


@pytest.mark.parametrize("release", DIGESTS)
def test_all_that_was_released_still_holds(release):
    text = (FOLDER / f"{release}.txt").read_text("utf-8")
    assert hashlib.sha256(text.encode()).hexdigest() == DIGESTS[release], "a released list never changes"
    assert broken(text.splitlines(), interface(every_path=True)) == []


@pytest.mark.parametrize(
    ("now", "breaks"),
    [
        (["f(a, b=1, c=2, *, d=None, e=0)", "case k.x = 1", "case k.y = 2"], False),
        (["case k.x = 1"], True),
        (["f(a, b=2, *, d=None)", "case k.x = 1"], True),
        (["f(a, c=0, b=1, *, d=None)", "case k.x = 1"], True),
        (["f(a, b=1)", "case k.x = 1"], True),
        (["f(a, b=1, *, d=None, e)", "case k.x = 1"], True),
        (["f(a, b=1, *, d=None)", "case k.x = 2"], True),
        (["f(a, b=1, *, d=None)", "case k.x = 1", "case k.y required"], True),
    ],
)
def test_only_additions_pass(now, breaks):
    assert bool(broken(["f(a, b=1, *, d=None)", "case k.x = 1"], now)) == breaks
