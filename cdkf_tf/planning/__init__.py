"""Planning an experiment: input design and simulation studies."""
