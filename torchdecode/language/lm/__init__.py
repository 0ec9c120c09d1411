"""Language models: back-off n-grams, their files, and models that are asked in Python."""
