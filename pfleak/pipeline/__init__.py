"""The description of a line: geometry, fluid, sensors and units."""
