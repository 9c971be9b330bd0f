"""The smaller forms of a segment: its chunks, a table of them, and the format of a payload."""
