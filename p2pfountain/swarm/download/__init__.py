"""Asking sources for blocks, and keeping those until their segment can be decoded."""
