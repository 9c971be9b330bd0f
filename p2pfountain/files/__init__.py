"""Reading and writing trees, saved work and the state folder."""
