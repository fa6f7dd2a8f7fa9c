"""Users' values, converted in one place."""
