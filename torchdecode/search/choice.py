"""From a user's settings to the options and the search that they name."""

from collections.abc import Mapping
from typing import Any

from torchdecode.network.space import SearchSpace
from torchdecode.search.options import CtcOptions, SearchOptions
from torchdecode.search.searchers import Searchers
from torchdecode.search.second_pass.two_pass import TwoPass


def options_for(space: SearchSpace, settings: Mapping[str, Any]) -> SearchOptions:
    if not space.is_ctc:
        return SearchOptions.of(settings)
    return CtcOptions.suited(settings, has_lm=space.lm.has_words, spells=space.pronouncer.spells)


def searchers_for(space: SearchSpace, options: SearchOptions, engine: str) -> Searchers:
    return (TwoPass if options.search == "two-pass" else Searchers)(space, options, engine)
