"""The top-N search as a `Search`: the compiled beam search, with a log of its merges."""

from torchdecode.search.beam.compiled.engine import CompiledEngine
from torchdecode.search.core.engine import Engine
from torchdecode.search.core.merges import MergeLog
from torchdecode.search.core.passes import CompiledSearch
from torchdecode.search.space.space import SearchSpace
from torchdecode.search.top_n.options import TopNOptions


class TopNSearch(CompiledSearch[TopNOptions]):
    @staticmethod
    def new_engine(space: SearchSpace, options: TopNOptions) -> Engine:
        return CompiledEngine(space, options, MergeLog.empty(options.graph_beam, across_boundaries=options.exact))
