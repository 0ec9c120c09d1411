import os
import shutil
import subprocess
import sys

import pytest

from tests.support import ROOT, SAMPLE, SAMPLE_TEXT

pytestmark = pytest.mark.slow

PIP = [sys.executable, "-m", "pip"]
OFFLINE = ["--no-deps", "--no-build-isolation", "--no-index"]  # The dependencies are this environment's.


def call(*command, **options):
    return subprocess.run(command, capture_output=True, text=True, check=True, **options).stdout


def as_wheel(project):
    call(*PIP, "wheel", *OFFLINE, "-w", project / "dist", project)
    return next((project / "dist").glob("*.whl"))


def as_git_url(project):
    git = ["git", "-c", "user.name=test", "-c", "user.email=test@example.com", "-c", "commit.gpgsign=false"]
    for arguments in (["init"], ["add", "."], ["commit", "-m", "Add everything"]):
        call(*git, *arguments, cwd=project)
    return f"git+{project.as_uri()}"


@pytest.mark.parametrize("package", [as_wheel, as_git_url])
def test_an_installed_copy_transcribes_outside_the_checkout(recognizer, tmp_path, package):
    project, site = tmp_path / "project", tmp_path / "site"
    for name in ("torchdecode", "checkpoints"):
        shutil.copytree(ROOT / name, project / name)
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, project)
    call(*PIP, "install", *OFFLINE, "--target", site, package(project))
    shutil.rmtree(project)

    options = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}}
    assert call(sys.executable, "-c", "import torchdecode; print(torchdecode.__file__)", **options).startswith(
        str(site)
    )
    assert call(site / "bin" / "torchdecode", "transcribe", SAMPLE, **options) == f"{SAMPLE.stem} {SAMPLE_TEXT}\n"
    assert call(site / "bin" / "torchdecode", "isolated", SAMPLE, **options).startswith(SAMPLE.stem)
