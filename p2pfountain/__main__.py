"""`python -m p2pfountain` is the `p2pfountain` command."""

from p2pfountain.cli import main

if __name__ == "__main__":
    main()
