"""What knows nothing of speech: errors, files, the cache and kernel support."""
