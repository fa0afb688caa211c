"""Reproductions of the three companion papers. Each module runs alone, or all run as a package."""
