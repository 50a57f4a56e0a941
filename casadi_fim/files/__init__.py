"""What goes to and from disk: logs, CSV, saved results, models in other formats, and C code."""
