"""An FDD massive-MIMO scheduler without CSI feedback. The maths is in `blindbeam.phy`."""

__version__ = "0.1.0"
