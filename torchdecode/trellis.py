"""Dense dynamic programming over a batch of small graphs, each with its own length."""

from torchdecode.search.trellis.graphs import Graph, Graphs
from torchdecode.search.trellis.modules import Backward, Forward, Posteriors, TopN, Viterbi

__all__ = ["Backward", "Forward", "Graph", "Graphs", "Posteriors", "TopN", "Viterbi"]
