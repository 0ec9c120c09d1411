"""The beam search for a whole batch on one device.

`twin` defines it in torch, `cuda` is the same in Triton, and `engine` runs either.
"""
