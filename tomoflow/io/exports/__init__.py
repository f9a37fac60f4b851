"""Writing a result, or a corrected scan, in the formats that other programs open."""
