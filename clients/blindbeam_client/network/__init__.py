"""Networks of cells that interfere, in the closed loop."""
