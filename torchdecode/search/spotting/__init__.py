"""Keyword spotting: every phrase may begin in every frame, and is scored against a filler."""
