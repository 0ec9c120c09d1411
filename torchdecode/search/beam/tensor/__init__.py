"""The beam search as tensor operations over (batch, hypothesis), with static shapes, for GPUs.

`steps` defines a frame in torch, `cuda` has the same five steps in Triton, and `engine` runs either.
"""
