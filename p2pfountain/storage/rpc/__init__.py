"""Requests and answers between storage clients and nodes, over sessions."""
