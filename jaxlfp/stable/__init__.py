"""The stable law: its density and tails, on a line and in space, and its random variates."""
