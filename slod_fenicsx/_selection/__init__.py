"""Small arrays in, the chosen sources out. Each rule is one module, and none knows of DOLFINx."""
