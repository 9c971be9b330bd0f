"""Getting a segment in fewer bytes than it has: from chunks that are here, and as a payload."""
