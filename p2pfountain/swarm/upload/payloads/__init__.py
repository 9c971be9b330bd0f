"""Answering requests for chunk indexes and payloads."""
