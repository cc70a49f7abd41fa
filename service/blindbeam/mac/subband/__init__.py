"""`POST /schedule`: users, precoders and rates are chosen anew for each group of resource blocks."""
