"""A TOML case file with its `--set` changes, and messages that point at the line of a key."""

import contextlib
import difflib
import hashlib
import re
import tomllib
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeVar

import pydantic

from jaxcitcom import datasets
from jaxcitcom.errors import InputError
from jaxcitcom.io.text.rows import FilePath

if TYPE_CHECKING:
    import xarray

    from jaxcitcom.io.citcom.translation import AttachedMaps

MAX_CHARACTERS = 2**17
"""The greatest length of a case file."""

Key = tuple[str | int, ...]
"""The path to a value in a case, as table names and list indices: `("load", "discs", 0)`."""
Schema = TypeVar("Schema", bound="Table")
_Built = TypeVar("_Built")

_FORTRAN = re.compile(
    r"""\"(?:[^"\\]|\\.)*+"?|'[^']*+'?|#.*|(?<![\w.])(\d++(?:\.\d++)?)[dD]([-+]?\d++)(?![\w.])"""
)
_SYNTAX_HINTS = (
    (r"[“”‘’]", "use straight quotes"),
    (r"=\s*\"[^\"]*\\", "write a path with / or put it in single quotes"),
    (r"=\s*[-+]?\d+,\d", "write a decimal point, and put a list in [ ]"),
    (r"(?<![\w.])\.\d|\d\.(?!\d)", "a number needs a digit on each side of its point"),
    (r"=\s*(True|False|TRUE|FALSE|on|off|yes|no)\b", "write true or false"),
    (r"=\s*[A-Za-z]", "put text in quotes"),
    (r"^\s*[\w.]+\s*:", "write key = value"),
    (r"\d\s*[a-zA-Z]{1,3}\b", "give a bare number, without its unit"),
    (r"[^\x00-\x7f]", "it holds a character that is not ASCII"),
)


class KeyProblem(ValueError):
    """An error that a table's validator raises to blame one of the table's keys, named by `key`."""

    def __init__(self, key: str, cause: str) -> None:
        super().__init__(cause)
        self.key = key


class Table(pydantic.BaseModel):
    """A table of a case file. Unknown keys are refused, and no value is converted from another type."""

    model_config = pydantic.ConfigDict(strict=True, frozen=True, allow_inf_nan=False, defer_build=True)
    TEXT_KEY: ClassVar[str | None] = None
    """The key that a bare text sets, if a case may give one in place of this table."""

    @classmethod
    def expand(cls, value: object) -> object:
        """Turns a short form, such as a bare file name, into the table that it stands for.

        Other values are returned unchanged.
        """
        return {cls.TEXT_KEY: value} if cls.TEXT_KEY and isinstance(value, str) else value

    def check_keys(self) -> None:
        """Raises `KeyProblem` or `ValueError` if the keys, each valid by itself, do not go together.

        A table whose base has such checks calls those first.
        """

    @pydantic.model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, value: object) -> object:
        """Expands a short form, and raises `KeyProblem` for an unknown key, with the closest known one."""
        value = cls.expand(value)
        for key in value if isinstance(value, dict) else ():
            if key not in cls.model_fields:
                close = difflib.get_close_matches(key.lower(), cls.model_fields, n=1)
                hint = f"did you mean {close[0]}? The keys" if close else "the keys"
                raise KeyProblem(key, f"unknown key: {hint} here are {', '.join(cls.model_fields)}")
        return value

    @pydantic.model_validator(mode="after")
    def _refuse_conflicts(self) -> Self:
        self.check_keys()
        return self

    def refuse(self, keys: Sequence[str], cause: str) -> None:
        """Raises `KeyProblem` with this cause for the first of `keys` that the case gives, if any."""
        for key in keys:
            if key in self.model_fields_set:
                raise KeyProblem(key, cause)

    def require(self, keys: Sequence[str], cause: str) -> None:
        """Raises `KeyProblem` with this cause for the first of `keys` that the case leaves out, if any."""
        for key in keys:
            if key not in self.model_fields_set:
                raise KeyProblem(key, f"missing: {cause}")


def switch(value: object) -> object:
    """A validator that reads `true` as a table of defaults, and `false` as no table."""
    return {} if value is True else None if value is False else value


class FileTable(Table):
    """Base of the tables that name a `file`. A case may give the name alone in place of the table."""

    file: str

    TEXT_KEY = "file"


class Document:
    """A parsed case file with its `--set` changes applied, which can point an error at the line of a key.

    Attributes:
        values: the case's tables and keys, as nested dicts and lists.
        inputs: the SHA-256 of each file that `find` was asked for, by its name in the case.
        attached, attached_maps: by file name, what a case translated from another format has in place of some
            NetCDF files.
    """

    def __init__(self, path: FilePath, lines: list[str], changes: Sequence[str] = ()) -> None:
        self.path = Path(path)
        # Indentation copied from a web page comes as no-break spaces, which TOML does not count as blanks.
        self._lines = [_with_e(line.strip()) for line in lines]
        self._changes: list[tuple[Key, str]] = []
        self.inputs: dict[str, str] = {}
        self.attached: dict[str, xarray.Dataset] = {}
        self.attached_maps: dict[str, AttachedMaps] = {}
        self.values = self._parse()
        for change in changes:
            self._apply(change)

    def validate(self, schema: type[Schema]) -> Schema:
        """The values as an instance of `schema`. The first invalid key raises `InputError` at its line."""
        try:
            return schema.model_validate(self.values)
        except pydantic.ValidationError as error:
            problem = error.errors()[0]
        key, raised = problem["loc"], problem.get("ctx", {}).get("error")
        if raised is not None:
            raise self.error((*key, raised.key) if isinstance(raised, KeyProblem) else key, str(raised))
        if problem["type"] == "missing":
            raise self.error(key, "missing")
        cause = "must be a table" if problem["type"] == "model_type" else problem["msg"]
        cause = (
            re.sub(r"^\w+ should", "must", cause).replace("a valid ", "a ").replace("a integer", "an integer")
        )
        cause = re.sub(r" after validation.*", "", cause)
        raise self.error(key, f"{cause}, not {repr(problem['input'])[:60]}")

    def error(self, key: Key, cause: str) -> InputError:
        """An `InputError` to raise about `key`.

        It points at the `--set` change or the line that set the key, or else at the nearest table round it.
        """
        key, lines = self._as_written(key), self._key_lines()
        name = ".".join(part if part.isprintable() else repr(part) for part in map(str, key))
        cause = f"{name}: {cause}" if key else cause
        for changed, change in reversed(self._changes):
            if key[: len(changed)] == changed:
                return InputError(f"--set {change}: {cause}", self.path)
        for length in range(len(key), 0, -1):
            if key[:length] in lines:
                return InputError(cause, self.path, lines[key[:length]])
        return InputError(cause, self.path)

    def warn(self, key: Key, cause: str) -> None:
        """Issues a warning about `key`, which points at its line as `error` does."""
        warnings.warn(str(self.error(key, cause)), stacklevel=2)

    @contextlib.contextmanager
    def blame(self, *key: str | int) -> Iterator[None]:
        """A context in which any `InputError` is raised again with this key's name and line."""
        try:
            yield
        except InputError as error:
            raise self.error(key, str(error)) from None

    def build_each(self, key: Key, tables: list[Schema], build: Callable[[Schema], _Built]) -> list[_Built]:
        """What `build` makes of each table in the list at `key`. An `InputError` points at its table."""
        built = []
        for index, table in enumerate(tables):
            with self.blame(*key, index):
                built.append(build(table))
        return built

    def find(self, name: str, folder: bool = False) -> Path:
        """The path of a file relative to the case's folder, or else of the data set of that name.

        A data set is fetched if need be. With `folder` the name may be a folder's. Its SHA-256 is added to
        `inputs`.
        """
        path = datasets.find(name, self.path.expanduser().parent, folder)
        try:
            self.inputs[name] = _digest(path)
        except OSError as error:
            raise InputError(f"cannot be read: {error.strerror}", path) from None
        return path

    def _as_written(self, key: Key) -> Key:
        """The key as the user wrote it: cut where the case gives a short form in place of a table."""
        node: object = self.values
        for depth, part in enumerate(key):
            if isinstance(node, list) and isinstance(part, int):
                node = node[part]
            elif isinstance(node, dict) and isinstance(part, str):
                node = node.get(part, {})
            else:
                return key[:depth]
        return key

    def _parse(self) -> dict[str, Any]:
        """Parses the lines as TOML. A syntax error raises `InputError` with its line and a likely remedy."""
        text = "\n".join(self._lines)
        if len(text) > MAX_CHARACTERS:
            cause = f"a case may have {MAX_CHARACTERS:,} characters: put long tables in files of their own"
            raise InputError(cause, self.path)
        try:
            return tomllib.loads(text)
        except RecursionError:
            raise InputError("its brackets are nested too deeply", self.path) from None
        except ValueError as error:
            cause, _, place = str(error).partition(" (at ")
        match = re.match(r"line (\d+)", place)
        line = int(match[1]) if match else len(text.rstrip().split("\n"))
        body = self._lines[line - 1].split("#")[0]
        hints = [hint for pattern, hint in _SYNTAX_HINTS if re.search(pattern, body)]
        if cause.startswith("Cannot"):
            hints = ["it is given twice"]
        advice = f": {hints[0]}" if hints else ""
        raise InputError(f"{body.strip()[:60]!r} is not TOML ({cause}){advice}", self.path, line)

    def _apply(self, change: str) -> None:
        """Makes one `--set KEY=VALUE` change in `values`. A value that is not TOML is taken as text."""
        name, equals, text = (part.strip() for part in change.partition("="))
        if not (equals and text and re.fullmatch(r"\w+(\.\w+)*", name, re.ASCII)):
            raise InputError(f"--set {change}: write KEY=VALUE, as in mesh.elements=8")
        try:
            (value,) = tomllib.loads(f"value = {_with_e(text)}").values()
        except (ValueError, RecursionError):
            value = text
        key: Key = tuple(int(part) if part.isdecimal() else part for part in name.split("."))
        node: Any = self.values
        for depth, part in enumerate(key):
            if not (
                isinstance(node, list) and part < len(node) if isinstance(part, int) else type(node) is dict
            ):
                parent = ".".join(map(str, key[:depth])) or "the case"
                raise InputError(
                    f"--set {change}: {parent} has no entry {part}: set it as a whole, as in "
                    "--set 'ocean={passes=2}'",
                    self.path,
                )
            if depth == len(key) - 1 or (isinstance(node, dict) and part not in node):
                node[part] = value if depth == len(key) - 1 else {}
                self._changes.append((key[: depth + 1], change))
            node = node[part]

    def _key_lines(self) -> dict[Key, int]:
        """The number of the first line of each key and table, counted from 1.

        tomllib keeps no positions, so each statement is parsed again alone.
        """
        lines: dict[Key, int] = {}
        counts: dict[Key, int] = {}
        table: Key = ()
        start = 0
        for end, last in enumerate(self._lines):
            if end > start and not re.search(r"[\]}]\s*(#.*)?$|\"\"\"|'''", last):
                continue
            try:
                node: Any = tomllib.loads("\n".join(self._lines[start : end + 1]))
            except ValueError:
                continue
            if self._lines[start].startswith("["):
                table = ()
                while isinstance(node, dict) and node:
                    ((name, node),) = node.items()
                    table += (name,)
                    lines.setdefault(table, start + 1)
                    if isinstance(node, list):
                        counts[table] = counts.get(table, -1) + 1
                    if table in counts:
                        table += (counts[table],)
                lines[table] = start + 1
            else:
                for key in _keys(node, table):
                    lines.setdefault(key, start + 1)
            start = end + 1
        return lines


def _with_e(text: str) -> str:
    """The text with Fortran's exponents (1d21) written as TOML's (1e21), outside quotes and comments."""
    return _FORTRAN.sub(lambda match: f"{match[1]}e{match[2]}" if match[1] else match[0], text)


def _digest(path: Path) -> str:
    """The SHA-256 of a file in hexadecimal. For a folder it is the SHA-256 of its data files' digests."""
    if path.is_dir():
        files = [*path.glob("*.nc*"), *path.glob("*.NC*"), *path.glob("**/calibrated.txt*")]
        files += [*path.glob("*_dep_*.grd*"), *path.glob("*_DEP_*.GRD*")]
        return hashlib.sha256("".join(_digest(file) for file in sorted(files)).encode()).hexdigest()
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def _keys(table: dict[str, object], prefix: Key) -> Iterator[Key]:
    """Yields every key of a table and of the tables inside it, each with `prefix` in front."""
    for name, value in table.items():
        yield (*prefix, name)
        if isinstance(value, dict):
            yield from _keys(value, (*prefix, name))
