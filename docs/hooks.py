"""A hook of MkDocs. The site mirrors the repository, so that one link works in both."""

from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[1]
PUBLISHED = (
    *("README.md", "LICENSE", "CITATION.cff", "tests/toys.py", "inversions/*.*"),
    *("docs/**/*.md", "docs/*.png", "examples/**/*.py", "examples/**/*.toml", "examples/jobs/*.sh"),
)


def on_files(files: Files, config: Any) -> Files:
    site = Files([file for file in files if file.src_dir != config.docs_dir])
    for path in (path for pattern in PUBLISHED for path in sorted(ROOT.glob(pattern))):
        site.append(File(path.relative_to(ROOT).as_posix(), str(ROOT), config.site_dir, False))
    return site
