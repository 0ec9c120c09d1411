"""Trains the head of a hybrid model on a frozen encoder. `recipe` has the steps."""
