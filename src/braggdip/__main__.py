"""`python -m braggdip`."""

from braggdip.cli import main

if __name__ == "__main__":
    main()
