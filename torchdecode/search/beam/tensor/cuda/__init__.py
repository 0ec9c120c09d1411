"""The tensor search in Triton: one program for each recording, which loops over frames.

Lists of any length are walked a block at a time, with a barrier between steps. So no size is compiled in.
"""
