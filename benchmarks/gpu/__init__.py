"""The workloads on a GPU, beside plain JAX, a CUDA kernel and the host's CPU."""
