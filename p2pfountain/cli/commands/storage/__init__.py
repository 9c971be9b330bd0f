"""The commands for data that a cluster keeps."""
