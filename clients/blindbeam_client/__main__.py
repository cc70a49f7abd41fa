"""`python -m blindbeam_client` is `blindbeam-sim`."""

from blindbeam_client.cli import main

if __name__ == "__main__":
    main()
