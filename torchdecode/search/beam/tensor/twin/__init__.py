"""The tensor search in plain torch: the definition of the kernels, and what runs where they cannot.

A batch's hypotheses form one flat list, by recording. Its length changes in every frame, so a GPU is often waited for.
"""
