"""`python -m bayesreg`, which is also how torchrun starts it."""

from bayesreg.cli.main import main

if __name__ == "__main__":
    main()
