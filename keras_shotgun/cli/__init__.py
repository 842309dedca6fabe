"""The command line: options, reports, and the file of points."""
