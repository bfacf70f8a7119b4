"""What each source is: its host, what its curve says, and its class."""
