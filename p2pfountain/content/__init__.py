"""Shares on disk and on paper: manifests, ids and links, and the reading and writing of trees."""
