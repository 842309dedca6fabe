"""The command line: options, reports, and the file of points."""

# The exit status after Ctrl-C, as in a shell.
INTERRUPTED = 130
