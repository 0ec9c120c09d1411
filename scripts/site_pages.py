"""Lays the site out as the checkout is, with the pages outside docs/, so that the same links work in both."""

from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parent.parent
PAGES = (
    "*.md",
    "docs/*",
    "checkpoints/README.md",
    "samples/README.md",
    "tests/gpu/emulator/README.md",
    "LICENSE",
    "*/*-LICENSE",
)


def on_files(files: Files, config: Any) -> Files:
    of_theme = [file for file in files if file.src_dir != config.docs_dir]
    names = [path.relative_to(ROOT).as_posix() for pattern in PAGES for path in ROOT.glob(pattern)]
    return Files([*of_theme, *(File(name, str(ROOT), config.site_dir, config.use_directory_urls) for name in names)])
