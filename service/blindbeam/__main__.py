"""`python -m blindbeam`."""

from blindbeam.cli import main

if __name__ == "__main__":
    main()
