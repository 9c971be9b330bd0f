"""Listing, hashing and reading a file or folder that is served in place."""
