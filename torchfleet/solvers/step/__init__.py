"""One step: a move for each idle vehicle, given what its arrival is worth."""
