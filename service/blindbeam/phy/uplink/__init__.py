"""From a sounding to its paths: 2D-NOMP (section III-A of the paper) and the Fisher matrix (section IV).

    nomp        the entry: checks a sounding, and calls the rest
    request     what the sounding and the cell ask for
    masks       which samples were measured
    pursuit     the loop: detect, refine, stop
    detection   step 1, and the noise and false-alarm levels
    refinement  step 2
    fit         the paths so far, and step 3
    fisher      Lemma 1
    clusters    ours: which paths keep their phase downlink
    report      from the grid's units to seconds and sines
    collisions  ours: other users' soundings on the same resources
    tracking    ours: starting from a user's last paths
    memory      ours: pooling a user's soundings

Shapes: M pilots, C columns, R rows, L paths, and Q *pairs* of a port and a polarisation. A path is a point
(t, v, w), shared by all pairs, and a gain for each. Its atom u is the paper's (7), counted from the middle of
the band and the array: t is the delay times the pilot spacing, and v and w are the sines of the angle and the
elevation times the spacings in wavelengths. In seconds the Fisher matrix would be too badly scaled to invert.
The paper has R = Q = 1.
"""
