"""Who is served together, and on which beams. Directions change over seconds, so beams are prepared."""
