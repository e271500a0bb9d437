"""Complex Gaussians, and the operators that keep them Gaussian. It imports up to `runtime`."""
