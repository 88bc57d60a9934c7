"""Files and frames in, one clean SI `Record` out."""
