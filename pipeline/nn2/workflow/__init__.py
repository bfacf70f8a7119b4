"""The order of the stages: which tasks a run needs, and which of them the store already holds."""
