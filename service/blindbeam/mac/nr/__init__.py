"""The tables and rules of the 3GPP standards."""
