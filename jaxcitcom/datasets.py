"""Public data sets by name, from `JAXCITCOM_DATA` or from their origin with a checksum."""

import difflib
import functools
import os
import sys
import tarfile
import tomllib
from importlib import resources
from pathlib import Path

from jaxcitcom.errors import InputError

__all__ = ["credit", "fetch", "names"]

_HOST = "https://raw.githubusercontent.com"


@functools.cache
def _catalogue() -> dict[str, dict[str, str]]:
    """The entry of each data set in datasets.toml, by name, merged with the entry of its origin."""
    tables = tomllib.loads(resources.files("jaxcitcom").joinpath("datasets.toml").read_text("utf-8"))
    return {name: entry | tables["origins"][entry["origin"]] for name, entry in tables["files"].items()}


def _entry(name: str) -> dict[str, str]:
    """A data set's catalogue entry, whatever the case of `name`. An unknown name raises `InputError`."""
    known = {key.lower(): key for key in _catalogue()}
    if name.lower() not in known:
        close = difflib.get_close_matches(name.lower(), known, n=1)
        hint = f"did you mean {known[close[0]]!r}? The names are" if close else "choose from"
        raise InputError(f"there is no data set {name!r}: {hint} {', '.join(names())}")
    return _catalogue()[known[name.lower()]]


def names() -> list[str]:
    """The names of all data sets that `fetch` knows."""
    return list(_catalogue())


def credit(name: str) -> str:
    """Whom to cite for a data set, where the file comes from, and that repository's licence."""
    entry = _entry(name)
    return f"{entry['authors']}; from github.com/{entry['repository']} ({entry['licence']})"


def fetch(name: str) -> Path:
    """The path of a data set, a file or a folder, for the readers in `jaxcitcom.io`.

    If `JAXCITCOM_DATA` is set the files are taken from that folder, plain or gzipped, and nothing is
    downloaded. Otherwise each is downloaded once to the user's cache and checked against its SHA-256.
    """
    entry = _entry(name)
    if folder := os.environ.get("JAXCITCOM_DATA"):
        root = Path(folder).expanduser()
        paths = [_local_copy(root, entry, member) for member in _members(entry)]
        return root / entry["local"] if "manifest" in entry else paths[0]
    return _download(name, entry)


def find(name: str, folder: Path = Path(), may_be_folder: bool = False) -> Path:
    """The path of a file relative to `folder`, or else of the data set of that name, fetched if need be."""
    path = folder.expanduser() / Path(name).expanduser()
    if os.path.isfile(path) or (may_be_folder and os.path.isdir(path)):
        return path
    known = [entry.lower() for entry in names()]
    if name.lower() not in known:
        close = difflib.get_close_matches(name.lower(), known, n=1)
        hint = f": did you mean {close[0]!r}?" if close else ""
        raise InputError(f"there is no file {str(path)!r}, and no data set of that name{hint}")
    return fetch(name)


def _members(entry: dict[str, str]) -> dict[str, str]:
    """The SHA-256 of each file of a data set, by "/name" within a folder, or by "" for a single file."""
    if "manifest" not in entry:
        return {"": entry["sha256"]}
    lines = resources.files("jaxcitcom").joinpath(f"manifests/{entry['manifest']}").read_text("utf-8")
    return {f"/{member}": checksum for checksum, member in map(str.split, lines.splitlines())}


def _is_archive(entry: dict[str, str]) -> bool:
    """Whether a data set is a folder that is downloaded as one tar archive."""
    return "manifest" in entry and "sha256" in entry


def _url(entry: dict[str, str], member: str) -> str:
    """The address of one file of a data set, a key of `_members`, or of the archive that holds them all."""
    path = entry["path"] if _is_archive(entry) else entry["path"] + member
    return f"{_HOST}/{entry['repository']}/{entry['commit']}/{path}"


def _local_copy(root: Path, entry: dict[str, str], member: str) -> Path:
    """The path of one file of a data set under `root`: the plain file, else gzipped, else an excerpt."""
    local = entry["local"] + member
    for name in (local, f"{local}.gz", entry.get("excerpt", local)):
        if (root / name).is_file():
            return root / name
    raise InputError(
        f"JAXCITCOM_DATA is {root}, which has no {local}: "
        f"take it from {_url(entry, member)}, or unset JAXCITCOM_DATA to download it"
    )


def _download(name: str, entry: dict[str, str]) -> Path:
    """Downloads a data set to the user's cache, unless it is there and intact, and returns its path."""
    import pooch

    announce = functools.cache(lambda: print(f"{name}: {credit(name)}", file=sys.stderr))

    def download(url: str, output: str, registry: pooch.Pooch | None) -> None:
        announce()
        pooch.HTTPDownloader(timeout=15)(url, output, registry)

    def retrieve(url: str, checksum: str, target: Path) -> Path:
        try:
            pooch.retrieve(url, f"sha256:{checksum}", target.name, target.parent, downloader=download)
            return target
        # The errors of requests are OSErrors too, and pooch reports a wrong checksum as a ValueError.
        except OSError as error:
            offline = type(error).__name__.endswith(("ConnectionError", "Timeout", "ProxyError"))
            cause = "no connection" if offline else str(error)
        except ValueError:
            cause = "what arrived has the wrong checksum"
        raise InputError(
            f"could not download {name!r} ({cause}). Try again, or take {url} "
            f"for {entry['local']} in a folder and set JAXCITCOM_DATA to that folder"
        )

    target = Path(pooch.os_cache("jaxcitcom")) / entry["local"]
    if _is_archive(entry):
        _unpack(retrieve(_url(entry, ""), entry["sha256"], Path(f"{target}.tar.gz")), entry, target)
    else:
        for member, checksum in _members(entry).items():
            retrieve(_url(entry, member), checksum, Path(f"{target}{member}"))
    return target


def _unpack(archive: Path, entry: dict[str, str], folder: Path) -> None:
    """Puts the manifest's files into the folder, from wherever they lie in the archive."""
    folder.mkdir(exist_ok=True)
    members = _members(entry)
    with tarfile.open(archive) as files:
        for file in files:
            path = folder / Path(file.name).name
            if f"/{path.name}" in members and (stream := files.extractfile(file)):
                content = stream.read()
                if not path.is_file() or path.read_bytes() != content:
                    path.write_bytes(content)
