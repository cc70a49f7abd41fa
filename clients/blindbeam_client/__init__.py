"""The client and simulator of a blindbeam service."""
