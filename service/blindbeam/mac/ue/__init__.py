"""What the scheduler keeps of each user: its context, its HARQ processes and its link adaptation."""
