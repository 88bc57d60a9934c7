"""Whether a record, its pipeline file and a calibration can all be true."""
