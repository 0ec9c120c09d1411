"""Pronunciations: lexicons, and grapheme-to-phoneme (G2P) guesses for out-of-vocabulary (OOV) words."""
