"""The search space: a lexical prefix tree of HMM states, and the language model seen along it."""
