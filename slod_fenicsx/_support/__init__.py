"""Tools that know nothing of the method."""
