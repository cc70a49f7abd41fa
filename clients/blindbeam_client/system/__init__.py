"""The closed loop: users and their traffic, the scheduler that serves them, and the report."""
