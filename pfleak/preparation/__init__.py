"""What every method needs first, once: sound samples, steady levels, and the window around an event."""
