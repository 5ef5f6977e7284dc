"""CPU kernels written in explicit vectors."""
