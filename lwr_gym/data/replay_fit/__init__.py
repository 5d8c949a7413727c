"""Fitting the replay of a corridor to its detectors, through the adjoint of the plant."""
