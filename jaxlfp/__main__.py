"""`python -m jaxlfp` is the command line."""

from .cli import main

main()
