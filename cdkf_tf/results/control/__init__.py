"""A fitted linear model as a control engineer reads it."""
