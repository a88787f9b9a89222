"""Linear motion in two and three dimensions, where the transform of f is known in closed form."""
