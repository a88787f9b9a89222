"""The command line: commands, run files, formulas and resumable jobs."""

from .app import Kind, app
from .process import main

__all__ = ["Kind", "app", "main"]
