"""The values that describe a measurement: grid, geometry, scan, masks and protocols."""
