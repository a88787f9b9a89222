"""Many solves with one purpose: fitting and sweeping."""
