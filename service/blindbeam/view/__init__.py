"""The live page: its files, and the routes that it reads. Those are its own, and are not published."""
