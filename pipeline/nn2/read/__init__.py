"""The door: images, tables and settings as users bring them, turned into typed data once."""
