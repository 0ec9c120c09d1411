"""The binary and text files of CMU Sphinx."""
