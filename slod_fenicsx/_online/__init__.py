"""From a source to an answer."""
