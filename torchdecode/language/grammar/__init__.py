"""Finite-state grammars, from JSGF, FSG and lists of phrases."""
