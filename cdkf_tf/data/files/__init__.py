"""Records from tables as people save them. All but `request` need pandas."""
