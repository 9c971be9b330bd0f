"""Publishing and following channels on trio."""
