"""What computes with a model. `protocol` is all that the layers above know of an engine."""
