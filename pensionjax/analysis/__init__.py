"""Work on any model: solve, simulate, optimise, compare, differentiate, calibrate and sweep."""
