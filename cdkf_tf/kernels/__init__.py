"""Pure TensorFlow. Kernels trust their arguments: all checking is done above them."""
