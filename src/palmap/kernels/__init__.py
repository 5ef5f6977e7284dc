"""Array kernels that follow their input: Numba on the CPU, CUDA through CuPy on a GPU."""
