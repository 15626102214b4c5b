"""The stored formats, and writing that never loses a file."""
