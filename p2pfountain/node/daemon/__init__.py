"""The node that runs for months, and the client that controls it. See docs/reference/node.md."""
