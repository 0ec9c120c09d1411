"""Forced alignment: from a text to a graph for the trellis, and from its best path to times."""
