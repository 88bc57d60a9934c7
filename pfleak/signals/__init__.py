"""Compressed sensing, wavelet edges, noise levels and spike removal."""
