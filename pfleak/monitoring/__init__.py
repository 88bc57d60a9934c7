"""Following a live feed: lines become rows, rows become events, and each part saves plain data."""
