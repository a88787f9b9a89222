"""Linear motion on the open line, where the transform of f is known in closed form."""
