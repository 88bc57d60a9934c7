"""The particle-filter bank: filters, scheduler and refinement."""
