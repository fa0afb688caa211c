"""Records: checked where they come in, and laid out for the kernels."""
