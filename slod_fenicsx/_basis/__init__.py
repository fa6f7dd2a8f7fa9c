"""From the patches' candidates to a basis."""
