"""From a user's settings to the options and the search that they name."""

import math
from collections.abc import Mapping
from typing import Any

from torchdecode.base.errors import ArgumentError
from torchdecode.search.engines import Searchers
from torchdecode.search.options import CtcOptions, SearchOptions
from torchdecode.search.space.space import SearchSpace
from torchdecode.search.two_pass.search import TwoPass


def options_for(space: SearchSpace, settings: Mapping[str, Any]) -> SearchOptions:
    if "tolerance" in settings and not space.grammar:
        raise ArgumentError("tolerance is a setting for grammars, but there is none")
    if not space.is_ctc:
        return SearchOptions.of(settings, **SearchOptions.GRAMMAR if space.grammar else {})
    if space.grammar and settings.get("unknown_cost", math.inf) != math.inf:
        raise ArgumentError("unknown_cost is for spelling words out, but a grammar allows only its own")
    return CtcOptions.suited(settings, has_lm=space.lm.has_words, spells=space.pronouncer.spells and not space.grammar)


def searchers_for(space: SearchSpace, options: SearchOptions, engine: str) -> Searchers:
    return (TwoPass if options.search == "two-pass" else Searchers)(space, options, engine)
