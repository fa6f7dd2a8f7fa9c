"""Saved spaces, files for ParaView, and pictures."""
