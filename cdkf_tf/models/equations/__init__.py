"""From checked equations to a Model or a NonlinearModel."""
