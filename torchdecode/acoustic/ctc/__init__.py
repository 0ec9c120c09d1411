"""CTC models: their tokens, and Hugging Face networks."""
