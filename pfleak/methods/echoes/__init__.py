"""The parts of the reflection method: the valve closure, and the fit of its echoes."""
