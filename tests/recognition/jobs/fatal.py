"""A task that kills its workers. They import this module, which does without torch so that they start quickly."""

import os
from dataclasses import dataclass
from pathlib import Path

from torchdecode.recognition.jobs.tasks import Done, Task


@dataclass(frozen=True, kw_only=True)
class Fatal(Task):
    """Notes each load. A recording named `always` kills its worker, and one named `once` does so the first time."""

    FORMATS = ("text",)

    format: str = "text"
    folder: str

    def load(self):
        folder = Path(self.folder)
        with (folder / "loads").open("a") as loads:
            print(os.getpid(), file=loads)

        def work(sources):
            for source in sources:
                if source.id == "always" or (source.id == "once" and not (folder / "died").exists()):
                    (folder / "died").touch()
                    os.kill(os.getpid(), 9)
                yield Done(source.id, 1.0)

        return work
