"""The thesis's five examples, and the Nile through the thesis's `mle_fit`."""
