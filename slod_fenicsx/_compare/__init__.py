"""What SLOD is compared with, and by; the method imports none of it."""
