"""Shows our docstrings in the reference: `name: meaning` lines become a list, and a field's comment its description."""

import re
from typing import Any

import griffe

_ARGUMENT = re.compile(r"^(\w+(?:, \w+)*): ", re.MULTILINE)


class DocstringLists(griffe.Extension):  # type: ignore[misc]
    def on_instance(self, *, obj: Any, **_: Any) -> None:
        if obj.docstring:
            summary, gap, rest = obj.docstring.value.partition("\n\n")
            obj.docstring.value = summary + gap + _ARGUMENT.sub(r"- **\1**: ", rest)
        elif obj.is_attribute and obj.parent.is_class and "self." not in obj.source:
            obj.docstring = griffe.Docstring(obj.source.partition("  # ")[2], parent=obj)
