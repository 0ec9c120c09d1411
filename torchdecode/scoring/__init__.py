"""Compares what was recognised with what was said."""
