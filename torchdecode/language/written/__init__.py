"""The one reading of text as people write it, for every place where a user gives us words."""
