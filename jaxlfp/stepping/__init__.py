"""Time stepping that the methods share: the schedule of steps, the loop and error control."""
