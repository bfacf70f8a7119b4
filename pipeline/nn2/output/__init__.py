"""The files of a run folder that are for people and their programs."""
