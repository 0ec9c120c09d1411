"""From users' files and lists to search spaces, through the cache."""
