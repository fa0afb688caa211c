"""A model on some records, with its priors and outliers: what `inference` gets as an Objective."""
