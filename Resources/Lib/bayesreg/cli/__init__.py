"""The `bayesreg` command. Its modules import the engine inside their functions, so that `--help` answers at once."""
