"""Greedy searches: the best token at each step, with no LM and no alternatives."""
