"""What can be said of CUDA: a check for a real GPU, and counts on the simulated one."""
