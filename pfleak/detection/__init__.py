"""Alarms, and telling leaks from operations and sensor faults."""
