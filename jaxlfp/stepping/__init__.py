"""What any method that takes time steps is made of: a schedule, the loop and step control."""
