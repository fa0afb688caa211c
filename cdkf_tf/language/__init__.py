"""The language of equations: from text to checked expressions. No text is ever run."""
