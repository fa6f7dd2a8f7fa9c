"""The nested meshes, which know no equation."""
