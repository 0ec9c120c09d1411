"""What the CPU kernels are written with. The kernels themselves live beside their plain twins."""
