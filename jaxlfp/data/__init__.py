"""What experiments record of single particles, each kind with its likelihood."""
