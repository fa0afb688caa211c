"""Many short records side by side, with one entry of every vector for each problem."""
