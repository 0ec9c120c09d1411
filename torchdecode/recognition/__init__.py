"""Joins audio, models and searches for a user: decoder, recognizer, aligner, streams and jobs."""
