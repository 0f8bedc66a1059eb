"""The plate reconstruction and the slabs that the studies of plate tectonics share.

They are read from the folders plates/muller2016 and plates/slab2 under JAXCITCOM_DATA.
"""

import functools
import os
from pathlib import Path
from typing import Any

from jaxcitcom import io


def folder(name: str) -> Path:
    path = Path(os.environ.get("JAXCITCOM_DATA", "")) / "plates" / name
    if not path.is_dir():
        raise SystemExit(f"This study needs plates/{name} under JAXCITCOM_DATA: see docs/plates.md")
    return path


@functools.cache
def plates() -> Any:
    files = folder("muller2016")
    return io.read_reconstruction(
        sorted(files.glob("*.rot*")), sorted(files.glob("*.gpml*")), net_rotation=False
    )
