"""From a user's settings to the search that they name. A new search is one more line in SEARCHES."""

import dataclasses
import math
import pkgutil
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from torchdecode.acoustic.profile import Preset, Profile, Use
from torchdecode.base.errors import ArgumentError
from torchdecode.base.settings import Declared, one_of
from torchdecode.search.envelope.options import EnvelopeOptions
from torchdecode.search.greedy.options import GreedyOptions
from torchdecode.search.options import ENGINES, BeamOptions, SearchOptions
from torchdecode.search.top_n.options import TopNOptions
from torchdecode.search.two_pass.options import TwoPassOptions

if TYPE_CHECKING:  # These would bring in torch, which `--help` should not wait for.
    from torchdecode.search.core.search import Search
    from torchdecode.search.space.space import SearchSpace

# Each type of options, and where its search is. That is imported only if it is used.
SEARCHES: dict[type[SearchOptions], str] = {
    BeamOptions: "torchdecode.search.beam.search:BeamSearch",
    EnvelopeOptions: "torchdecode.search.envelope.search:EnvelopeSearch",
    TwoPassOptions: "torchdecode.search.two_pass.search:TwoPassSearch",
    TopNOptions: "torchdecode.search.top_n.search:TopNSearch",
    GreedyOptions: "torchdecode.search.greedy.search:GreedyCtcSearch",
}


def search_names() -> tuple[str, ...]:
    return tuple(kind.SEARCH for kind in SEARCHES)


def all_settings() -> dict[str, Declared]:
    return {name: declared for kind in SEARCHES for name, declared in kind.settings().items()}


def search_for(profile: Profile, given: str | None, *, is_plain: bool = True) -> str:
    """Return the search that is named, or the model's default. is_plain: without an LM, a grammar or settings."""
    own = tuple(profile.own_searches)
    if own and given is not None:
        one_of(own).check("this model's search", given)
    return given or (own[0] if own and is_plain else BeamOptions.SEARCH)


def options_type(search: str) -> type[SearchOptions]:
    one_of(search_names()).check("search", search)
    return next(kind for kind in SEARCHES if search == kind.SEARCH)


def checked_settings(search: str, settings: Mapping[str, Any], topology: str) -> dict[str, Any]:
    """Return those that the search has, and refuse any that would have no effect. It is quick, so do it first."""
    kind = options_type(search)
    own = [name for name, declared in kind.settings().items() if declared.suits(topology)]
    for name, value in settings.items():
        if name in own:
            continue
        if not own:
            raise ArgumentError(f"the {search} search has no settings, but got {name}")
        declared = all_settings().get(name)
        if declared is None or not declared.suits(topology):
            raise ArgumentError(f"{name} is not a setting for {topology} models: {', '.join(own)} are")
        owner = next(other for other in SEARCHES if name in other.settings())
        if owner is not BeamOptions:
            raise ArgumentError(f"{name} is a setting of the {owner.SEARCH} search, but the search is {search}")
        if value != declared.default:  # The beam search's own settings are all switches, which are off by default.
            raise ArgumentError(f"{name} must be off in the {search} search, got {value!r}")
    kept = {name: value for name, value in settings.items() if name in own}
    kind(**kept)  # It checks the values.
    return kept


def options_for(
    space: "SearchSpace",
    profile: Profile,
    search: str,
    settings: Mapping[str, Any],
    preset: str | None = None,
    *,
    of_phones: bool = False,
) -> SearchOptions:
    """Lay a user's settings over a preset: the one that is named, or the one for this model and its use."""
    given = checked_settings(search, settings, space.units.KIND)
    has_grammar = space.grammar is not None
    spells = space.pronouncer.spells and not has_grammar
    kinds = space.has_plain_letters, space.has_word_pieces
    use = Use(search, space.lm.has_words, has_grammar, spells, *kinds, of_phones=of_phones)
    if unknown := [name for name in given if name not in (profile.own_settings or given)]:
        raise ArgumentError(f"{unknown[0]} is not a setting for this model: {', '.join(profile.own_settings)} are")
    if "tolerance" in given and not has_grammar:
        raise ArgumentError("tolerance is a setting for grammars, but there is none")
    if given.get("unknown_cost", math.inf) != math.inf and not use.spells:
        cause = "a grammar allows only its own" if has_grammar else "this lexicon's tokens are not letters"
        raise ArgumentError(f"unknown_cost is for spelling words out, but {cause}")

    plain, boosted = (_over_preset(profile, preset, given, use._replace(has_hotwords=has)) for has in (False, True))
    if plain.max_temperature > 1 and has_grammar:
        raise ArgumentError("max_temperature must be 1 with a grammar, which judges speech by the scores as they are")
    return plain if boosted == plain else dataclasses.replace(plain, with_hotwords=boosted)


def _over_preset(profile: Profile, name: str | None, given: Mapping[str, Any], use: Use) -> SearchOptions:
    if name is not None:
        one_of(tuple(profile.presets)).check("this model's preset", name)
    preset = profile.default_preset(use, given) if name is None else Preset(name, profile.presets[name](use))
    kind = options_type(use.search)
    values: dict[str, Any] = {name: value for name, value in preset.settings.items() if name in kind.settings()}
    return kind(profile=profile, preset=preset.name, **values | dict(given))


def settings_in_force(space: "SearchSpace", options: SearchOptions) -> dict[str, Any]:
    """Return the keywords that give these options, without those that have no effect."""
    names = [name for name, declared in options.settings().items() if declared.suits(space.units.KIND)]
    names = [name for name in names if name in (options.profile.own_settings or names)]
    values = {name: getattr(options, name) for name in names if name != "tolerance" or space.grammar}
    return {"search": options.SEARCH, "preset": options.preset, **values}


def new_search(space: "SearchSpace", options: SearchOptions, engine: str) -> "Search":
    one_of(ENGINES).check("engine", engine)
    own = options.profile.own_searches.get(options.SEARCH)
    search: Search = pkgutil.resolve_name(own or SEARCHES[type(options)])(space, options, engine)
    if own or not space.grammar:
        return search
    from torchdecode.search.grammar_match import JudgedSearch

    return JudgedSearch(search, options)
