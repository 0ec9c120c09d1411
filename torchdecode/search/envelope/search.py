"""The envelope search as a `Search`."""

from torchdecode.search.core.compiled_search import CompiledSearch
from torchdecode.search.core.engine import Engine
from torchdecode.search.envelope.engine import EnvelopeEngine
from torchdecode.search.envelope.options import EnvelopeOptions
from torchdecode.search.space.space import SearchSpace


class EnvelopeSearch(CompiledSearch[EnvelopeOptions]):
    @staticmethod
    def new_engine(space: SearchSpace, options: EnvelopeOptions) -> Engine:
        return EnvelopeEngine(space, options)
