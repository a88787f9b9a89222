"""f on a stretched grid in v and on cells in x: the parts of `DiscreteOrdinates`."""
