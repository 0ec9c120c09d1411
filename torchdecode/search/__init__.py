"""Searches: from score matrices to transcripts."""
