"""JAX's default device beside the host: first that they agree, and then their times."""
