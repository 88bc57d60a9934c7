"""What `npw`, `wavefront` and `gradient` share."""
