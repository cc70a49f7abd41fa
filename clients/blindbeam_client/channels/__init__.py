"""True channels: the paper's model, and channel files."""
