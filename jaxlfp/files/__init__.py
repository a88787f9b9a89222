"""Results, tables of observations, and safe ways to read and write any file."""
