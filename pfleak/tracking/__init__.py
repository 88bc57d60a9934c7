"""One Kalman filter that follows the line and its instruments."""
