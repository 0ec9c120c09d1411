"""Hybrid HMMs: a frozen pretrained encoder and a small trained head give the emission scores."""
