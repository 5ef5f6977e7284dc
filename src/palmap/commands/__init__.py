"""One module a command, each with `run(config)`: config in, library calls, files out."""
