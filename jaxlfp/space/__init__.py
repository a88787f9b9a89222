"""Linear motion in two and three dimensions, across a magnetic field, in closed form."""
