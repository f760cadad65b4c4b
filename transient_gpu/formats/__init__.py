"""Files in and out, one module for each format. Nothing read is ever unpickled or evaluated."""
