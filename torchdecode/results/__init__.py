"""What was found: transcripts, lattices, error rates and their files."""
