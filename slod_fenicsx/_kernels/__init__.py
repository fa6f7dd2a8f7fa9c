"""The inner loops, in C: element matrices, and elimination by nested dissection."""
