"""Text as people write it: its words, what may go unsaid, and how numbers and signs are read out."""
