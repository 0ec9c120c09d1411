"""NVIDIA's Parakeet models: a FastConformer under a CTC head or a transducer. Read `conformer.py` first."""
