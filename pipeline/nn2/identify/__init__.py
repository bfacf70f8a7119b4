"""Which source is which: the positions that the user gives, and ids that last from run to run."""
