"""What the method sees of a mesh."""
